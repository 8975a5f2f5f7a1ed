"""The pages as headless Chromium lays them out, from local files."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

import jpalt as jp

FLAGS = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
FLAGS += " --disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
# A report runs no script, so a second page holds the reports in frames and measures them.
MEASURE = """<script>
onload = () => document.body.textContent = JSON.stringify([...document.querySelectorAll("iframe")].map(frame => {
  const page = frame.contentDocument, root = page.documentElement;
  page.querySelectorAll("details").forEach(each => each.open = true);
  return {
    title: page.querySelector("h1").innerText,
    overflow: root.scrollWidth - root.clientWidth,
    pictures: [...page.images].map(each => each.naturalWidth > 0 && each.width > 250 && each.alt !== ""),
    cardRows: new Set([...page.querySelectorAll(".card")].map(each => each.offsetTop)).size,
    warningsAt: page.querySelector("#warnings").offsetTop,
    cutOff: [...page.querySelectorAll("td, .card")].filter(each => {
      const holder = each.closest(".scroll") ?? root;
      return each.getBoundingClientRect().right > holder.getBoundingClientRect().right + 1
        || each.scrollWidth > each.clientWidth + 1;
    }).length,
    shrunk: Math.min(...[...page.images].map(each => each.width / each.naturalWidth)),
    outside: page.querySelectorAll("script, link, [src]:not([src^='data:'])").length,
  };
}));
</script>"""


@pytest.fixture(scope="module")
def browser(not_installed):
    found = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not found:
        not_installed("Chromium")
    return [found, *FLAGS.split(), *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)]


def test_pages_render_on_a_desk_and_on_a_phone(browser, step_fit, study, tmp_path):
    title = "<script>document.title = 1</script> " + "long_name" * 12
    jp.write_report(step_fit, tmp_path / "fit.html", title=title, rivals=[], resamples=0)
    jp.write_report(study, tmp_path / "study.html", title=title)
    frames = [
        f'<iframe src="{name}.html" width="{width}"></iframe>' for width in (1100, 375) for name in ("fit", "study")
    ]
    (holder := tmp_path / "holder.html").write_text("<!doctype html>" + "".join(frames) + MEASURE)
    command = [*browser, f"--user-data-dir={tmp_path / 'profile'}", holder.as_uri()]
    dumped = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True).stdout
    pages = json.loads(html.unescape(re.search(r"<body>(.*)</body>", dumped, re.DOTALL)[1]))
    assert len(pages) == 4
    for page, pictures in zip(pages, (5, 4, 5, 4), strict=True):
        assert (page["title"], page["overflow"], page["outside"], page["pictures"]) == (title, 0, 0, [True] * pictures)
    assert [page["cardRows"] > 1 for page in pages] == [False, False, True, True]
    assert pages[0]["warningsAt"] < 600
    # No figure is hidden behind a sideways scroll, and the small print of a plot stays at 8 pixels or more.
    assert [(page["cutOff"], page["shrunk"] > 0.73) for page in pages[2:]] == [(0, True)] * 2
