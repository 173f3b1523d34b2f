"""A Camtrap DP package, by its descriptor, its folder or its zip."""

import json
import os
import shutil
import zipfile
from pathlib import Path

import pandas as pd
import pytest

import kjbayes as kj

SHARED = Path(__file__).parents[2].parent / "shared"
HEADER = "deploymentID,eventStart,scientificName\n"


def describe(folder, observations):
    resources = [
        {"name": "deployments", "path": "./deployments.csv", "encoding": "latin-1"},
        {"name": "media", "path": "https://example.invalid/media.csv"},
        {"name": "observations", "path": observations},
    ]
    taxa = [{"scientificName": "Meles meles", "vernacularNames": {"eng": "badger"}}]
    (folder / "datapackage.json").write_text(
        json.dumps({"resources": resources, "taxonomic": taxa})
    )


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "survey"
    (folder / "data").mkdir(parents=True)
    (folder / "deployments.csv").write_text(
        "deploymentID,locationName,deploymentStart,deploymentEnd\n"
        "a,Forêt,2024-05-01T10:00:00+02:00,2024-05-21T10:00:00+02:00\n",
        encoding="latin-1",
    )
    for day in (3, 4):
        (folder / f"data/{day}.csv").write_text(f"{HEADER}a,2024-05-0{day}T21:10:05Z,Meles meles\n")
    describe(folder, ["data/3.csv", "data/4.csv"])
    return folder


def zipped(folder, inside="."):
    root = folder if inside == "." else folder.parent
    return shutil.make_archive(str(folder.parent / f"packed{len(inside)}"), "zip", root, inside)


def test_every_form_gives_the_same_survey(folder):
    for source in (folder, folder / "datapackage.json", zipped(folder), zipped(folder, "survey")):
        stations = kj.read_sightings(source, species="badger")
        assert stations.table().loc["Forêt"].tolist() == [2, 20, 0.1]
        assert stations["Forêt"].histogram()[23] == 2


def test_deployments_that_are_given_replace_the_packages(folder):
    corrected = pd.DataFrame([{"deploymentID": "a", "start": "2024-05-01T10:00+02:00"}])
    corrected["end"] = "2024-05-06T10:00+02:00"
    assert kj.read_sightings(folder, corrected, species=None).table()["days"].tolist() == [5]


@pytest.mark.parametrize(
    ("path", "message"),
    [
        ("../outside.csv", "leads outside"),
        ("data/../../outside.csv", "leads outside"),
        ("..\\outside.csv", "leads outside"),
        ("{outside}", "leads outside"),
        ("C:/outside.csv", "leads outside"),
        ("https://example.invalid/observations.csv", "URL"),
        ("file://{outside}", "URL"),
        ("absent.csv", "lacks 'absent.csv'"),
    ],
)
def test_paths_stay_inside_the_package(folder, path, message):
    outside = shutil.copy(folder / "data/3.csv", folder.parent / "outside.csv")
    describe(folder, ["data/4.csv", path.format(outside=outside)])
    for source in (folder, zipped(folder)):
        with pytest.raises(ValueError, match=message):
            kj.read_sightings(source, species=None)


@pytest.mark.skipif(os.name != "posix", reason="needs symbolic links")
def test_a_link_may_not_lead_outside(folder):
    (folder / "data").rename(folder.parent / "elsewhere")
    (folder / "data").symlink_to(folder.parent / "elsewhere")
    with pytest.raises(ValueError, match="link that leads outside"):
        kj.read_sightings(folder, species=None)


def test_what_is_no_package_asks_for_the_two_tables(folder):
    with zipfile.ZipFile(folder / "one.zip", "w") as archive:
        archive.write(folder / "data/3.csv", "observations.csv")
    assert len(kj.read_sightings(folder / "one.zip", folder, species=None)) == 1
    (folder / "datapackage.json").write_text('{"resources": [')
    for source in (folder / "one.zip", folder / "data/3.csv", folder / "data", folder):
        with pytest.raises(ValueError, match=r"'observations\.csv', 'deployments\.csv'"):
            kj.read_sightings(source, species=None)


@pytest.mark.skipif(not SHARED.exists(), reason="../shared is absent")
def test_the_standards_own_example_is_quiet():
    stations = kj.read_sightings(SHARED / "counter-files/camtrap_dp", species="Anas platyrhynchos")
    assert stations.table()["sightings"].tolist() == [6, 6, 0, 0]
