"""What the symbols of a locomotive's functions show."""

from gleislink.viper import const

MOMENTARY = const(0x80)  # in a function's type; the other bits are its symbol
GENERIC_SYMBOL = const(50)  # from here on, the symbols "F0" to "F31"
# What the CS2's symbols 1 to 49, and 82 to 112, show.
_LOW_SYMBOLS = (
    "Light|Interior light|Tail light|Main beam|Sound|Pantographs|Smoke|Shunting|Couplers|Horn|"
    "Conductor's whistle|Whistle|Bell|Left, right|Up, down|Turn left|Boom|No inertia|Pump|"
    "Brake squeal|Gear change|Generator|Running sound|Engine|Announcement|Shovel coal|Close doors|"
    "Open doors|Blower|Fan|Firebox|Ceiling light|Table lamps|Table lamps|Table lamps|Shake grate|"
    "Rail joints|Number board|Music|Destination sign|Rear cab light|Front cab light|Coupling|"
    "Buffers|Announcement|Hook|Beacon|Cab light|Compressed air"
)
_HIGH_SYMBOLS = (
    "Rear coupler|Front coupler|Rear pantograph|Front pantograph|Rear light|Front light|Raise|Fan|"
    "Running gear light|Cylinder cocks|Let off steam|Crane|Up|Down|Left|Right|Turn right|Magnet||"
    "Pantograph sound||Radio|Announcement|Tail light|Air pump|Speech|Engine|Mute|Step light|"
    "Take water|Brake"
)
_FIRST_HIGH_SYMBOL = const(82)


def symbol_labels() -> list[str]:
    """By symbol; empty for one that says nothing about its function."""
    labels = [""] + _LOW_SYMBOLS.split("|")
    labels += [""] * (_FIRST_HIGH_SYMBOL - len(labels)) + _HIGH_SYMBOLS.split("|")
    return labels + [""] * (MOMENTARY - len(labels))


def symbol_label(symbol: int) -> str:
    """One of symbol_labels(), which together take 4 kB."""
    is_high = symbol >= _FIRST_HIGH_SYMBOL
    labels, at = _HIGH_SYMBOLS if is_high else _LOW_SYMBOLS, 0
    for _ in range(symbol - (_FIRST_HIGH_SYMBOL if is_high else 1)):
        at = labels.find("|", at) + 1
        if not at:
            return ""
    end = labels.find("|", at)
    return labels[at : end if end >= 0 else len(labels)] if symbol else ""
