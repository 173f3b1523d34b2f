"""Self-contained HTML reports, which `kjbayes.cli` writes.

- `page` lays out any sections.
- `fit`, `regression` and `counters` supply the sections for one fit, a regression and a batch.
  `sections` has those that they share, and `cards` one counter's entry in an index.
- `headline` finds plain means of the counts, and `volumes` the figures of `kj.traffic`.
- `years`, `suspect`, `changes` and `term_names` put figures in words and tables, with `wording`.
- `day` plots the average day.
"""
