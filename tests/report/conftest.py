"""Fixtures that share one model and few shapes, since compiling is most of the time that these tests take."""

import base64
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.figure import Figure

import jpalt as jp


class Page(HTMLParser):
    """A report as a reader meets it: its elements, the text of each section, and the words in its pictures."""

    def __init__(self, markup):
        super().__init__()
        self.tags, self.sections, self.pictures, self.cards, self._section = [], {}, [], [], None
        self.text = ""
        self.feed(markup)

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.tags.append(tag)
        if tag == "section":
            self._section = attributes["id"]
            self.sections[self._section] = ""
        if tag == "dt":
            self.cards.append([])
        if tag == "img":
            svg = ElementTree.fromstring(base64.b64decode(attributes["src"].removeprefix("data:image/svg+xml;base64,")))
            self.pictures.append([each.text for each in svg.iterfind(".//{*}text")])

    def handle_endtag(self, tag):
        self.tags.append(f"/{tag}")
        if tag == "section":
            self._section = None

    def handle_data(self, text):
        self.text += text + " "
        if self.tags and self.tags[-1] in ("dt", "dd"):
            self.cards[-1].append(text)
        if self._section:
            self.sections[self._section] += text + " "


@pytest.fixture(scope="session")
def read_page():
    return lambda path: Page(path.read_text(encoding="utf-8"))


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="session")
def drawn():
    """The points of the lines that play one part in a plot."""
    return lambda ax, part: [line.get_xydata() for line in ax.lines if line.get_gid() == part]


@pytest.fixture(scope="session")
def step_fit():
    """Exponential, with 12 failures in 128 of time at use and 12 in 25.6 under stress: rate 3/32, acceleration 5."""
    before, after = np.linspace(1 / 3, 5, 12), 6 + np.linspace(0.1, 2.5, 12)
    data = jp.Data([*before, *after, 8.5], [1] * 24 + [0], [0] * 24 + [4], change_time=6)
    return jp.fit(jp.Model(jp.Exponential), data)


@pytest.fixture(scope="session")
def study(tmp_path_factory):
    specification = {
        "replicates": 200,
        "seed": 3,
        "title": "<i>Trial</i>",
        "levels": [0.9, 0.95],
        "model": {"lifetime": "Exponential"},
        "params": {"rate": 1, "acceleration": [2, 4]},
        "plan": {"change_time": [0.1, 0.7]},
        "schemes": {"_a $x_$ <b>": {"units": 8}},
    }
    return jp.run_study(specification, tmp_path_factory.mktemp("studies") / "sweep")
