"""What `myt5_hf.moved` listed."""

from myt5_hf.compat.names import MOVED_MODULES, MOVED_NAMES

# The modules whose old name gives the very module of the new one.
NEW_NAMES = {f"myt5_hf.{old}": f"myt5_hf.{new}" for old, new in MOVED_MODULES.items() if old not in MOVED_NAMES}
