import numpy as np
import pytest
import torch

from gnce.bgp.probe.effort import ADAPTIVE
from gnce.estimator.whole_model import WHOLE_BUDGETS, WholeQueryModel
from gnce.estimator.whole_network import WholeQueryNetwork
from gnce.evaluation.scoring import score_by_whole_shape
from gnce.training.whole_calibration import calibrated
from gnce.training.whole_network import WholeBatchCutter, WholeNetwork, fit_whole_network
from tests.whole_samples import made_up_examples


def test_numpy_gives_what_torch_does():
    examples, network = made_up_examples(50, 0), WholeNetwork()
    examples[0] = examples[0]._replace(sample=examples[0].sample._replace(steps=(), hits=0))
    torch.manual_seed(0)
    for parameter in network.parameters():
        torch.nn.init.normal_(parameter, std=0.4)
    order, model = np.arange(50)[::-1].copy(), WholeQueryNetwork(network.weights())
    expected = network(WholeBatchCutter(examples).cut(order)[0]).detach().numpy()
    np.testing.assert_allclose([model.outputs(examples[n].sample) for n in order], expected, atol=1e-4)
    assert expected.std() > 0.1


@pytest.mark.parametrize("has_summary", [False, True])
def test_it_learns_an_operators_bias_and_spread(has_summary):
    examples, fresh = made_up_examples(2000, 4), made_up_examples(2000, 4, seed=1)
    model = calibrated(has_summary, fit_whole_network(examples, 0), made_up_examples(8000, 4, seed=2))
    learned, plain = (score_by_whole_shape(m, fresh)["whole/all"] for m in (model, WholeQueryModel()))
    assert np.log(learned["geometric_mean"]) < 0.8 * np.log(plain["geometric_mean"])
    assert learned["coverage"] == pytest.approx(0.9, abs=0.04)


def test_a_correction_that_does_not_help_on_the_validation_split_is_dropped():
    biased, fair = made_up_examples(1000, 4), made_up_examples(1000, 0)
    examples = [a if a.split == "train" else b for a, b in zip(biased, fair, strict=True)]
    model = WholeQueryNetwork(fit_whole_network(examples, 0))
    assert {model.outputs(example.sample)[0] for example in examples} == {0}


def test_too_few_examples_give_no_network():
    assert fit_whole_network(made_up_examples(200, 4), 0) is None


@pytest.mark.parametrize("has_summary", [False, True])
def test_a_network_that_does_not_help_is_left_out(has_summary):
    misled = fit_whole_network(made_up_examples(1000, 9), 0)
    model = calibrated(has_summary, misled, made_up_examples(4000, 0, seed=1))
    assert model.network is None
    scores = score_by_whole_shape(model, made_up_examples(2000, 0, seed=2))
    assert scores["whole/all"]["coverage"] == pytest.approx(0.9, abs=0.03)


def test_each_budget_is_calibrated_apart_and_a_rare_kind_keeps_the_shipped_width():
    work, fresh = WHOLE_BUDGETS[1], made_up_examples(2000, 6, seed=1)
    budgeted = [example._replace(work=work) for example in made_up_examples(3000, 6)]
    model = calibrated(False, None, budgeted + made_up_examples(25, 0))
    assert list(model.calibrated) == [work]
    assert score_by_whole_shape(model.with_work(work), fresh)["whole/all"]["coverage"] == pytest.approx(0.9, abs=0.03)
    empty = fresh[0].sample._replace(hits=0)
    assert model.with_work(work).predict(empty) == WholeQueryModel().with_work(work).predict(empty)


def test_labels_that_agree_with_the_estimates_never_narrow_the_default_efforts_intervals():
    examples = [example._replace(solutions=example.sample.estimate) for example in made_up_examples(1000, 0)]
    model = calibrated(False, None, examples)
    assert model.calibrated[ADAPTIVE].plain_widths
    assert all(model.predict(example.sample) == WholeQueryModel().predict(example.sample) for example in examples)


def test_samples_with_the_least_error_do_not_narrow_the_others_intervals():
    work = WHOLE_BUDGETS[1]
    usual = [example._replace(work=work) for example in made_up_examples(1000, 0)]
    right = [e._replace(solutions=e.sample.estimate, sample=e.sample._replace(standard_error=0.01)) for e in usual]
    assert calibrated(False, None, usual + right).calibrated == calibrated(False, None, usual).calibrated != {}
