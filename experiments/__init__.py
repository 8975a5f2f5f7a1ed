"""Reruns of five papers on partially accelerated life tests. Run `python -m experiments --help`."""

PAPERS = ("shafay2022", "prakash2018_gompertz", "prakash2018_gied", "prakash2022", "prakash2021", "prakash2021_grid")
