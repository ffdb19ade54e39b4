import inspect

import pytest

import stmn


def test_a_result_is_chosen_by_its_usual_keyword_or_by_the_released_one(fitted):
    stmn.tl.spectral_domains(fitted, n_domains=3, key_added="other")
    assert stmn.get.programs(fitted, domain_key="other").equals(stmn.get.programs(fitted, key="other"))
    with pytest.raises(TypeError, match="two names for one argument"):
        stmn.get.programs(fitted, domain_key="other", key="other")


@pytest.mark.parametrize("package", [stmn.tl, stmn.get, stmn.pl], ids=lambda package: package.__name__)
def test_a_released_word_for_domains_modules_or_coexpression_has_the_usual_one_beside_it(package):
    usual = {"stmn_domain": "domain_key", "stmn_module": "module_key", "stmn_coexpression": "coexpression_key"}
    for function in (getattr(package, name) for name in package.__all__):
        parameters = inspect.signature(function).parameters
        defaults = {parameters[word].default for word in ("key", "labels") if word in parameters}
        assert {usual[default] for default in defaults & usual.keys()} <= parameters.keys(), function.__name__
