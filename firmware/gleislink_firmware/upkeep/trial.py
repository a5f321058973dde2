"""A new firmware's first run: it stays only if it can do what the old one did, and be updated."""

import json

from gleislink.clock import ticks_diff
from gleislink.cs2 import record
from gleislink.viper import const
from gleislink_firmware import storage
from gleislink_firmware.compat import sleep_ms
from gleislink_firmware.links.web import SERVER_MODULES, load_in_steps
from gleislink_firmware.upkeep import staging

TYPE_CHECKING = False
if TYPE_CHECKING:
    from gleislink_firmware.context import Context

_LOOK_MS = const(500)
_TRIAL_MS = const(90_000)  # well within the installer's limit, which restarts without a Stop
_GOOD_LOOKS = const(4)  # in a row; a part that keeps failing starts again every second


async def judge(context: "Context") -> None:
    root = context.folder + "/"
    folder = root + staging.FOLDER + "/"
    if not storage.exists(folder + "tried"):  # what a power cut has left behind
        await context.await_writable()
        staging.clear(root)
        return
    with open(folder + "plan.json") as file:
        plan = json.load(file)
    good_looks, wrong = 0, ["start"]
    started_ms = context.hub.now_ms()
    while ticks_diff(context.hub.now_ms(), started_ms) < _TRIAL_MS:
        await sleep_ms(_LOOK_MS)
        wifi = context.port("wifi")
        wrong = [name for name in staging.troubles(context) if name not in plan["troubles"]]
        if not (wifi.connected or (wifi.is_access_point and not plan["joined"])):
            wrong.append("wifi")
        good_looks = good_looks + 1 if context.ready and not wrong else 0
        if good_looks == _GOOD_LOOKS or any(name in context.missing for name in wrong):
            break
    try:
        await load_in_steps(SERVER_MODULES + ("links.web.admin", "links.web.upkeep"))
    except Exception as error:
        good_looks, wrong = 0, [repr(error)]
    # A program may be driving by now, and writing flash or restarting would leave it deaf.
    context.port("web").publish(record.make(record.SYSTEM, context.hash, bytes(5)))
    await sleep_ms(_LOOK_MS)
    if good_looks == _GOOD_LOOKS:
        storage.replace(folder + "tried", folder + "started")
    else:
        result = {"result": "not_started", "cause": ", ".join(wrong)}
        storage.write_atomically(folder + "result", (json.dumps(result).encode(),))
    context.reboot()
