from gleislink_firmware.settings.rules import wpa2_password

STATIONS = ("gleisbox", "m6021", "mx1", "dimax")

KEYS = {
    "station": ("gleisbox", STATIONS),
    "password": ("", wpa2_password),
    "psram": (False, None),
    "fast_clock": (True, None),
    "line_numbers": (False, None),
    "shortcuts": (True, None),
}
