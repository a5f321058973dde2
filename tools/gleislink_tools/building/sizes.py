"""Tables that an app needs smaller than the source has them."""

import ast

from gleislink.errors import GleislinkError
from gleislink_tools.building.folding import Trees
from gleislink_tools.building.modules import FIRMWARE

_SIZES = {
    "throttle": {  # one pair of hands gives its commands
        ("hub.commands", "CAPACITY"): 64,
        ("hub.commands", "_KEPT_ON_EXPIRY"): 32,
        ("hub.commands", "_URGENT_CAPACITY"): 16,
        ("services.coils", "CAPACITY"): 8,
        ("boot", "_WHOLE_WORDS"): 2000,
    },
}


def resize_tables(trees: Trees, app: str) -> None:
    """Change the trees in place, before they are folded."""
    for (module, name), size in _SIZES.get(app, {}).items():
        found = [
            node
            for node in trees[f"{FIRMWARE}.{module}"].body
            if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == name
        ]
        if len(found) != 1:
            raise GleislinkError(f"{__name__} lists {name}, which {module} does not define")
        found[0].value = ast.parse(f"const({size})", mode="eval").body
