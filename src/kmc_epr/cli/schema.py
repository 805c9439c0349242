"""`kmc-epr schema`: the JSON schema of a study file, for editors."""

import json

from kmc_epr.programs.json_schema import json_schema


def schema() -> None:
    print(json.dumps(json_schema(), indent=2))
