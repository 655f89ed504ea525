"""The ids that stand for removed spans."""

from myt5_hf.codec.layout import FIRST_ADDED_ID, VOCAB_SIZE

SENTINEL_IDS = {
    # As in ByT5 and the released MyT5: down from 258, through the bytes FF to F5, which text never holds.
    "bytes": range(FIRST_ADDED_ID - 1, FIRST_ADDED_ID - 12, -1),
    "extra_ids": range(FIRST_ADDED_ID, VOCAB_SIZE),
}
