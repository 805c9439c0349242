"""Where the workflow and the example studies are: in the wheel, or else in the checkout."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent.parent
_ROOT = _PACKAGE / "bundled" if (_PACKAGE / "bundled").is_dir() else _PACKAGE.parent.parent

WORKFLOW = _ROOT / "workflow"
EXAMPLES = _ROOT / "config"
