from html.parser import HTMLParser

import polars as pl

import streamprog
from tests.support.cli import run_cli
from tests.support.fleets import wiener_fleet

MARKUP = '<script>alert("$x^2$ 容量")</script>{{ 7 * 7 }}'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name.endswith(("href", "src"))]

    def handle_data(self, text):
        self.text += text


def test_report_is_self_contained_and_users_text_stays_text(tmp_path):
    fleet = wiener_fleet(8).with_columns(pl.col("unit") + MARKUP).rename({"wear": f"w{MARKUP}"})
    rule = {"name": f"r{MARKUP}", "quantile": 0.05, "rul_below": 4.0}
    result = streamprog.backtest(fleet, threshold=10, family="gig-drift", folds=2, alerts=[rule])
    result.save_report(tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert not {"script", "link", "img", "iframe"} & set(page.tags)
    assert all(link.startswith("#") for link in page.links)
    assert page.tags.count("svg") == 15 + 5, "five are drawn again for narrow screens"
    for text in (f"w{MARKUP}", f"r{MARKUP}", "Q-Q plot", "Drift against diffusion", "Calibration"):
        assert text in page.text
    assert page.text.count(MARKUP) >= 10


def test_command_writes_the_report_and_the_predictions_even_from_scant_data(tmp_path):
    wiener_fleet(6, 3).write_csv(tmp_path / "wear.csv")
    outputs = ["--report", tmp_path / "report.html", "-o", tmp_path / "rows.csv"]
    result = run_cli("backtest", tmp_path / "wear.csv", "--threshold", 0.7, *outputs)
    assert result.code == 0
    assert "Too few lives have enough readings" in Page(tmp_path / "report.html").text
    assert pl.read_csv(tmp_path / "rows.csv")["unit"].n_unique() == 6


def test_report_and_predictions_cannot_share_a_file(tmp_path):
    both = tmp_path / "out.csv"
    result = run_cli("backtest", tmp_path / "wear.csv", "--report", both, "-o", both)
    assert result.code == 2
    assert "its own file" in result.err
