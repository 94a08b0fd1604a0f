"""The pages of ``eval`` and ``audit``, in a real browser."""

import json
import shutil
from pathlib import Path

import pytest
from corpora_for_tests import as_columns
from playwright.sync_api import sync_playwright

BROWSER = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "chrome"])), None)
ROWS = [
    [["Ada", "B-PER", "B-ORG"], ["Lund", "I-PER", "I-ORG"], ["left", "O", "O"]],
    [["Port", "B-LOC", "O"], ["Ellen", "I-LOC", "B-LOC"]],
    [["Ivo", "B-PER", "O"], ["sailed", "O", "B-LOC"]],
    [["Oslo", "B-LOC", "B-LOC"]],
]


@pytest.fixture(scope="module")
def browser():
    if BROWSER is None:
        pytest.skip("needs Chromium on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=BROWSER)


@pytest.fixture
def opened(browser, ldcrf):
    """Runs a command with ``--html``. Its page must ask for nothing, and raise no error."""
    page, trouble = browser.new_page(), []
    page.on("request", lambda r: r.url.endswith("/page.html") or trouble.append(r.url))
    for event in ("pageerror", "console", "dialog"):
        page.on(event, lambda happened: trouble.append(happened))

    def run(*arguments):
        ldcrf(*arguments, "--html", "page.html")
        page.goto(Path("page.html").resolve().as_uri())
        return page

    yield run
    page.close()
    assert trouble == []


def first_words(page):
    return page.locator(".tokens .token:first-child .word").all_inner_texts()


def test_errors_are_filtered_by_kind_and_by_type(opened):
    Path("out").write_text(as_columns(ROWS))
    page = opened("eval", "out")
    assert first_words(page) == ["Ada", "Port", "Ivo"]
    for kind, own_type, expected in [
        ("wrong type", "any", ["Ada"]),
        ("wrong boundary", "any", ["Port"]),
        ("missed", "PER", ["Ivo"]),
        ("missed", "LOC", []),
        ("spurious", "LOC", ["Ivo"]),
        ("all errors", "ORG", ["Ada"]),
        ("everything", "LOC", ["Port", "Ivo", "Oslo"]),
    ]:
        page.select_option("#verdict", label=kind)
        page.select_option("#type", label=own_type)
        assert first_words(page) == expected
    titles = (
        page.locator("article").first.locator("[title]").evaluate_all("b => b.map(x => x.title)")
    )
    assert titles == ["gold LOC: wrong boundary"] * 2 + ["predicted LOC: wrong boundary"]


def test_the_tables_have_the_counts_and_lead_to_their_sentences(opened):
    Path("out").write_text(as_columns(ROWS))
    page = opened("eval", "out")
    scores, matrix = (
        [row.split("\t") for row in page.locator(f"{table} tr").all_inner_texts()]
        for table in ("#scores", "#matrix")
    )
    assert scores[1] == ["all types", "25.00", "25.00", "25.00", "4", "4", "1"]
    assert matrix == [
        ["", "LOC", "ORG", "PER", "wrong boundary", "missed"],
        ["LOC", "1", "", "", "1", ""],
        ["ORG", "", "", "", "", ""],
        ["PER", "", "1", "", "", "1"],
        ["spurious", "1", "", ""],
    ]
    shown = []
    for button in page.locator("#matrix button").all():
        button.click()
        shown += first_words(page)
    assert shown == ["Oslo", "Port", "Ada", "Ivo", "Ivo"]


def test_users_text_stays_text(opened):
    words = ["</script><script>alert(1)</script>", "<!--", "<img src=x onerror=alert(1)>", "&lt;"]
    kind = '"><b>x'
    row = {"tokens": words, "labels": [f"B-{kind}", "O", "O", "O"], "predicted": ["O"] * 4}
    Path("<i>out.jsonl").write_text(json.dumps(row))
    page = opened("eval", "<i>out.jsonl")
    assert page.locator(".tokens .word").all_inner_texts() == words
    assert kind in page.inner_text("#matrix")
    assert page.inner_text("h1") == "Errors in <i>out.jsonl"
    assert page.locator("img, b, i").count() == 0


def test_a_large_file_is_drawn_a_hundred_rows_at_a_time(opened):
    Path("out").write_text(as_columns(ROWS * 12_500 + [[["x", "O", "B-PER"]] * 500]))
    page = opened("eval", "out")
    assert page.inner_text("#count") == "37,503 of 50,003 sentences"
    assert page.locator("article").count() == 100
    page.click("#more")
    assert page.locator("article").count() == 200


def test_the_page_of_an_audit_has_the_suspects_in_order(opened):
    right = [["Ada", "B-PER"], ["left", "O"], ["Oslo", "B-LOC"]]
    Path("data").write_text(as_columns([right] * 11 + [[*right[:2], ["Oslo", "B-PER"]]]))
    page = opened("audit", "data", "--top", 3)
    assert page.locator("article").count() == 3
    assert page.locator("article small").first.inner_text().startswith("data:45: sentence 11,")
    page.select_option("#verdict", label="other type")
    assert page.inner_text("#count") == "1 of 3 sentences"
