"""Where the workflow and the example studies are: in the wheel, or else in the checkout."""

from pathlib import Path

PACKAGE = Path(__file__).resolve().parent.parent
_ROOT = PACKAGE / "bundled" if (PACKAGE / "bundled").is_dir() else PACKAGE.parent.parent

WORKFLOW = _ROOT / "workflow"
EXAMPLES = _ROOT / "config"
