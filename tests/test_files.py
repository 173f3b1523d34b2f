"""Writing over files, and to a reader that has gone."""

import errno
import io
import os
import stat

import pytest

from kjbayes.cli.console import Console
from kjbayes.utils.files import replacing, write_bytes

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions and links")


@posix
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o400])
def test_a_file_keeps_its_permissions_and_is_private_meanwhile(tmp_path, mode):
    path = tmp_path / "fit.nc"
    path.write_bytes(b"earlier")
    path.chmod(mode)
    with replacing(path) as partial:
        partial.write_bytes(b"later")
        assert stat.S_IMODE(partial.stat().st_mode) == 0o600
    assert stat.S_IMODE(path.stat().st_mode) == mode
    assert path.read_bytes() == b"later"


@posix
def test_a_link_is_followed_and_stays_a_link(tmp_path):
    (tmp_path / "store").mkdir()
    link = tmp_path / "latest.nc"
    link.symlink_to("store/fit.nc")
    for content in (b"new", b"newer"):
        write_bytes(link, content)
        assert link.is_symlink()
        assert (tmp_path / "store/fit.nc").read_bytes() == content


@posix
def test_a_pipe_is_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(OSError, match="pipe or a device"):
        write_bytes(tmp_path / "pipe", b"")
    assert (tmp_path / "pipe").is_fifo()


def test_only_a_closed_pipe_is_passed_over(tmp_path, monkeypatch):
    class Failing(io.TextIOWrapper):
        def write(self, text):
            raise OSError(self.number, os.strerror(self.number))

    with Failing((tmp_path / "out").open("wb")) as stream, monkeypatch.context() as patch:
        patch.setattr("sys.stdout", stream)
        for stream.number in (errno.EPIPE, errno.EINVAL):
            Console([], as_json=False).show("text")
        stream.number = errno.ENOSPC
        with pytest.raises(OSError, match="No space"):
            Console([], as_json=False).show("text")
