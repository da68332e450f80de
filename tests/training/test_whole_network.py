import numpy as np
import pytest
import torch

from gnce.estimator.whole_network import WholeQueryModel
from gnce.evaluation.scoring import score_by_whole_shape
from gnce.training.whole_examples import calibrated
from gnce.training.whole_network import WholeBatchCutter, WholeNetwork, fit_whole_network
from tests.whole_samples import made_up_examples


def test_numpy_gives_what_torch_does():
    examples, network = made_up_examples(50, 0), WholeNetwork()
    examples[0] = examples[0]._replace(sample=examples[0].sample._replace(steps=(), hits=0))
    torch.manual_seed(0)
    for parameter in network.parameters():
        torch.nn.init.normal_(parameter, std=0.4)
    order, model = np.arange(50)[::-1].copy(), WholeQueryModel(network.weights())
    expected = network(WholeBatchCutter(examples).cut(order)[0]).detach().numpy()
    np.testing.assert_allclose([model.outputs(examples[n].sample) for n in order], expected, atol=1e-4)
    assert expected.std() > 0.1


def test_it_learns_an_operators_bias_and_spread():
    examples, fresh = made_up_examples(2000, 4), made_up_examples(2000, 4, seed=1)
    model = calibrated(WholeQueryModel(fit_whole_network(examples, 0)), made_up_examples(8000, 4, seed=2))
    learned, plain = (score_by_whole_shape(m, fresh)["whole/all"] for m in (model, WholeQueryModel()))
    assert np.log(learned["geometric_mean"]) < 0.8 * np.log(plain["geometric_mean"])
    assert learned["coverage"] == pytest.approx(0.9, abs=0.04)


def test_a_correction_that_does_not_help_on_the_validation_split_is_dropped():
    biased, fair = made_up_examples(1000, 4), made_up_examples(1000, 0)
    examples = [a if a.split == "train" else b for a, b in zip(biased, fair, strict=True)]
    model = WholeQueryModel(fit_whole_network(examples, 0))
    assert {model.outputs(example.sample)[0] for example in examples} == {0}


def test_too_few_examples_give_no_network():
    assert fit_whole_network(made_up_examples(200, 4), 0) is None
