import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from survey_scenes import VISITS, write_image

from astrozogy import ProperSubtraction, plot

#: A page that works the report as a reader would, and writes down what it sees.
DRIVER = """<iframe width="1200" src="report.html"></iframe><pre></pre><script>
onload = () => {
  const page = frames[0].document;
  const all = (selector) => [...page.querySelectorAll(selector)];
  const heading = all("#candidates th").find((th) => th.textContent === "significance");
  const visible = () => all("#candidates tbody tr").filter((row) => row.offsetHeight);
  const column = () => visible().map((row) => Number(row.cells[heading.cellIndex].textContent));
  const seen = { pictures: all("img").filter((image) => image.naturalWidth).length };
  seen.fits = page.documentElement.scrollWidth <= page.documentElement.clientWidth;
  seen.first = column();
  heading.querySelector("button").click();
  seen.ascending = column();
  heading.querySelector("button").click();
  seen.descending = column();
  page.querySelector("input[value=cosmic_ray]").click();
  seen.filtered = column();
  seen.note = page.querySelector(".warning").textContent;
  document.querySelector("pre").textContent = JSON.stringify(seen);
};</script>"""


def many(subtraction, count):
    table = subtraction.find_candidates()[np.zeros(count, int)]
    table["x"] = np.linspace(-2, 170, count)
    return table


def test_names_stay_text_and_nothing_is_fetched(night, tmp_path):
    new = write_image(tmp_path / "a&b'.fits", VISITS[1])
    plot.write_report(ProperSubtraction(new, night[1]), tmp_path / "r.html", notes=["<b>x</b>"])
    page = (tmp_path / "r.html").read_text()
    assert "a&amp;b&#x27;.fits minus" in page
    assert "a&b" not in page
    assert "<b>" not in page
    assert not re.search(r'https?:|(src|href)="(?!data:|#)', page)


def test_thousands_of_candidates_give_a_small_page_that_keeps_the_point_sources(
    subtraction, tmp_path
):
    table = many(subtraction, 5000)
    table["kind"][:-3] = "cosmic_ray"
    plot.write_report(subtraction, tmp_path / "r.html", table)
    page = (tmp_path / "r.html").read_text()
    assert len(page) < 5e6
    assert page.count('data-kind="point_source"><td><img') == 3
    assert "Of 5000 candidates" in page


def test_the_report_of_a_search_shows_each_object_in_every_frame(searched):
    result, folder = searched
    page = (folder / "report.html").read_text()
    assert page.index('class="field"') < page.index("<h2>Objects") < page.index("<h2>Frames")
    cards = re.findall('<section class="card".*?</section>', page)
    assert len(cards) == len(result.objects) == 2
    for card, row in zip(sorted(cards), result.objects, strict=True):
        assert f"{row['object']}: {row['type']}" in card
        assert f'href="#object-{row["object"]}"' in page
        assert re.findall('<figure title="(.*?)"', card) == result.images["image"].tolist()
        assert card.count('class="detected"') == row["detections"]
        assert card.count("<circle") + card.count('class="limit"') == len(VISITS)
    assert page.count("<summary>Diagnostics") == len(VISITS)


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on the PATH")
def test_a_browser_sorts_and_filters(subtraction, tmp_path):
    table, note = many(subtraction, 4), "<img src=x> & </script>"
    table["significance"] = [100.0, -30, -9, 7]
    table["kind"][1] = "cosmic_ray"
    plot.write_report(subtraction, tmp_path / "report.html", table, notes=[note])
    (tmp_path / "driver.html").write_text(DRIVER)
    flags = [
        *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
        *("--disable-background-networking", "--disable-component-update"),
        "--host-resolver-rules=MAP * ~NOTFOUND",
        "--allow-file-access-from-files",
        f"--user-data-dir={tmp_path / 'profile'}",
        *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
    ]
    command = ["chromium", *flags, "--dump-dom", (tmp_path / "driver.html").as_uri()]
    dump = subprocess.run(command, capture_output=True, text=True, timeout=300, check=True).stdout
    assert json.loads(html.unescape(re.search("<pre>(.*?)</pre>", dump)[1])) == {
        "pictures": 4,
        "fits": True,
        "first": [100, -9, 7, -30],
        "ascending": [-30, -9, 7, 100],
        "descending": [100, 7, -9, -30],
        "filtered": [100, 7, -9],
        "note": note,
    }
