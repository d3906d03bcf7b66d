"""Places in the checkout."""

from pathlib import Path

ROOT = Path(__file__).parents[2]
DEPLOY, DOCS, FIXTURES = ROOT / "deploy", ROOT / "docs", ROOT / "tests" / "fixtures"
MANUAL = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(DOCS.glob("*.md"))]
