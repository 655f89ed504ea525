from myt5_hf.compat.tokenizer import Row, fit


def test_row_and_fit_take_the_arguments_of_either_release(tok):
    request = tok._request(True, "do_not_pad", "longest_first", 4, {})
    row = Row([10, 11, 12, 13, 14], [0] * 5)
    assert fit(row, None, request) == [(Row(ids=[10, 11, 12], sequence_ids=[0] * 3), None)]
    assert fit(5, None, request, True) == [((0, 3), None), ((3, 5), None)]
    assert (row.cut(0, 1) + Row.special(4, 1, False)).tokens == ["07", "01"]
    own = tok("hi").encodings[0]
    assert isinstance(own, Row) and Row(own._layout, own._window).tokens == own.tokens
