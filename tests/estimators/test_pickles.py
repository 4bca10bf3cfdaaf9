"""A pickle names its version, and any other version refuses it."""

import pickle

import pytest

import pysal_semvb


@pytest.mark.parametrize("protocol", range(2, pickle.HIGHEST_PROTOCOL + 1))
def test_another_version_refuses_a_pickle_before_it_reads_the_parts(base, protocol, monkeypatch):
    stored, made_by = pickle.dumps(base, protocol), pysal_semvb.__version__
    assert pickle.loads(stored).summary == base.summary
    # In that version, the private modules have other names.
    moved = stored.replace(b"results._recipe", b"results._absent")
    with pytest.raises(ModuleNotFoundError):
        pickle.loads(moved)
    monkeypatch.setattr(pysal_semvb, "__version__", "9.0.0")
    message = f"pickled by pysal_semvb {made_by}, and this is pysal_semvb 9.0.0.*Fit the model"
    with pytest.raises(pickle.UnpicklingError, match=message):
        pickle.loads(moved)


def test_a_pickle_from_before_the_stamp_is_refused_too():
    # How every pickle of 0.3.0 begins: the class, a blank instance, and then its first part.
    start = b"\x80\x02cpysal_semvb.estimators._error_classes\nVB_Error_MAR\n)\x81"
    with pytest.raises(pickle.UnpicklingError, match=r"0\.3\.0 or earlier"):
        pickle.loads(start + b"cpysal_semvb.estimators._recipe\nRecipe\n.")
