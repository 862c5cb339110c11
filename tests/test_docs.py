import inspect
import re
from importlib import import_module

import pytest

import choicemodels as cm
from choicemodels.core import StructuralEstimator
from tests.docs_runner import ROOT, run_page
from tests.test_layout import PUBLIC

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The last author and the year, as in "Rust (1987)", "Rust's (1987)" and "(Newey 1985; ...)".
CITATION = re.compile(r"([A-Z][\w-]+)(?:'s|\s+et al\.)?\s+\(?((?:19|20)\d\d)[\]);,]")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_runs_and_links_resolve(page, tmp_path):
    run_page(page, tmp_path)
    prose = re.sub(
        r"```.*?```|`[^`]*`|\$\$.*?\$\$|\$[^$\n]*\$",
        "",
        page.read_text(encoding="utf-8"),
        flags=re.DOTALL,
    )
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", prose):
        assert (page.parent / target).exists(), target
    for picture in tmp_path.glob("*.png"):
        assert (ROOT / "docs" / "img" / picture.name).exists()


def public_docstrings():
    """Yield the docstring of each public object and of its public members."""
    for folder in PUBLIC.split():
        module = import_module(f"choicemodels.{folder}")
        yield module.__doc__
        for name in module.__all__:
            found = getattr(module, name)
            yield found.__doc__
            if inspect.isclass(found):
                members = inspect.getmembers(found, inspect.isfunction)
                yield from (f.__doc__ or "" for member, f in members if not member.startswith("_"))


def test_every_work_that_is_cited_is_in_the_bibliography():
    entries = (ROOT / "docs" / "references.md").read_text(encoding="utf-8").splitlines()
    texts = [page.read_text(encoding="utf-8") for page in PAGES if page.name != "references.md"]
    cited = {work for text in (*texts, *public_docstrings()) for work in CITATION.findall(text)}
    assert {("Rust", "1987"), ("Vuong", "1989"), ("Newey", "1985")} <= cited
    missing = {
        (author, year)
        for author, year in cited
        if not any(re.search(rf"\b{author}\b[^(]*\({year}\)", entry) for entry in entries)
    }
    assert missing == set()


def test_every_estimator_links_to_the_bibliography():
    exported = [getattr(cm, name) for name in cm.__all__]
    estimators = [c for c in exported if inspect.isclass(c) and issubclass(c, StructuralEstimator)]
    assert len(estimators) >= 9
    for estimator in estimators:
        references = inspect.getdoc(estimator).partition("References\n----------")[2]
        assert CITATION.search(references), estimator
        assert "[docs/references.md][bibliography]" in references, estimator
