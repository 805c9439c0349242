"""`kmc-epr schema`: the JSON schema of a study file, for editors."""

import json
from typing import Any

from pydantic import TypeAdapter

from kmc_epr.study.programs.schema import CommandStudy, SpparksStudy
from kmc_epr.study.schema import Study


def _loosen(schema: Any) -> Any:
    """Lets the schema take a single value in place of a list, and numbers or lists as text."""
    if isinstance(schema, list):
        return [_loosen(item) for item in schema]
    if not isinstance(schema, dict):
        return schema
    schema = {key: _loosen(value) for key, value in schema.items()}
    if schema.get("type") == "array" and "items" in schema:  # a pair has `prefixItems`
        of_list = ("type", "items", "minItems", "maxItems")
        as_list = {key: schema.pop(key) for key in of_list if key in schema}
        schema["anyOf"] = [as_list, as_list["items"]]
        if words := "|".join(as_list["items"].get("enum", ())):
            schema["anyOf"].append({"type": "string", "pattern": f"^({words})(, *({words}))+$"})
    if schema.get("type") in ("number", "integer"):  # to YAML, 1e-3, 1/3, 1-10 and 8x8 are text
        schema |= {"type": [schema["type"], "string"], "pattern": r"^[-+(]?\.?[0-9]"}
    return schema


def json_schema() -> dict[str, Any]:
    schema = _loosen(TypeAdapter(Study | SpparksStudy | CommandStudy).json_schema())
    schema["$defs"]["RunSection"]["properties"]["burn_in"]["anyOf"].append({"const": "auto"})
    schema["$defs"]["ReportSection"]["properties"]["within"]["type"] = ["string", "number"]
    values = schema["$defs"]["SpparksSection"]["properties"]["variables"]
    values["additionalProperties"] = {"type": ["string", "number", "array"]}
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}


def schema() -> None:
    print(json.dumps(json_schema(), indent=2))
