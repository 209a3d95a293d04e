"""`SmootherModule` under a user's own `Trainer`."""

import cases
import pytest
import torch
from commands import assert_agrees, assert_same, events
from exactness import Scalar, scalar_data
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from oracles import kalman_of

import apis_torch as apis
from apis_torch.lightning import SmootherModule

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


def fit(module, **options):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    path = options.pop("ckpt_path", None)
    trainer = Trainer(**({"accelerator": "cpu", "max_epochs": -1} | quiet | options))
    trainer.fit(module, ckpt_path=path)
    return trainer


@pytest.mark.parametrize("controller", ["linear", "mlp"])
@pytest.mark.parametrize(
    "method", [apis.Auto(iterations=1), apis.Paper(iterations=4)], ids=["auto", "paper"]
)
def test_one_seed_gives_the_numbers_of_smooth(method, controller):
    model = apis.models.DoubleWell(rate=2, noise=1, start=-1, likelihood=apis.models.Gaussian(0.5))
    data = apis.Observations([1.0], [1.0])
    settings = {"dt": 0.25, "t0": 0, "particles": 400, "seed": 3, "compile": False}
    settings |= {"method": method, "controller": controller}
    module = SmootherModule(model, data, **settings)
    trainer = fit(module)
    post = module.posterior()
    assert_same(post, apis.smooth(model, data, **settings))
    assert trainer.global_step == len(post.history)


def test_a_mapping_gives_the_numbers_of_smooth_many():
    model = cases.bridge().model
    data = {"a": apis.Observations([0, 1], [0, 2]), 7: apis.Observations([0, 1, 2], [1, 0, 1])}
    settings = {"dt": 0.1, "particles": 300, "seed": 1}
    module = SmootherModule(model, data, **settings)
    fit(module)
    found, expected = module.posterior(), apis.smooth_many(model, data, **settings)
    assert list(found) == ["a", 7]
    for label in data:
        assert_same(found[label], expected[label])


def test_every_figure_of_every_iteration_is_in_the_event_file(tmp_path):
    method = apis.Paper(learning_rate=0.2, iterations=6)
    module = SmootherModule(*cases.bridge()[:2], dt=0.05, particles=500, method=method, seed=0)
    logger = TensorBoardLogger(tmp_path)
    fit(module, logger=logger)
    post, board = module.posterior(), events(logger.log_dir)
    assert {"ess", "annealed_ess", "temperature", "control_cost", "seconds"} < set(post.history[0])
    for name in set(post.history[0]) - {"iteration"}:
        assert [event.step for event in board.Scalars(name)] == list(range(6))
        curve = [event.value for event in board.Scalars(name)]
        assert curve == pytest.approx([record[name] for record in post.history], rel=1e-6)
    assert [event.histogram_value.num for event in board.Histograms("log_weights")] == [500] * 6
    assert board.Scalars("result/ess")[0].value == pytest.approx(post.ess)
    assert board.Images("result/posterior")[0].width > 100


def test_a_method_without_iterations_takes_no_step():
    settings = {"dt": 0.1, "particles": 200, "method": apis.Paper(iterations=0), "seed": 0}
    module = SmootherModule(*cases.bridge()[:2], **settings)
    assert fit(module, min_steps=3).global_step == 0
    assert_same(module.posterior(), apis.smooth(*cases.bridge()[:2], **settings))


def test_lightnings_own_checkpoints_resume(tmp_path):
    def module(dt=0.1):
        method = apis.Paper(iterations=5)
        return SmootherModule(*cases.bridge()[:2], dt=dt, particles=200, method=method, seed=2)

    def resume(resumed):
        trainer = Trainer(accelerator="cpu", max_epochs=-1, default_root_dir=tmp_path)
        trainer.fit(resumed, ckpt_path=tmp_path / "early.ckpt")
        return resumed.posterior(log=False)

    fit(module(), max_steps=2).save_checkpoint(tmp_path / "early.ckpt")
    fit(unbroken := module())
    assert_same(resume(module()), unbroken.posterior())
    with pytest.raises(apis.InputError, match=r"dt=0\.1, not 0\.2"):
        resume(module(dt=0.2))


def test_a_seeded_fit_leaves_the_global_generator_alone():
    module = SmootherModule(*cases.bridge()[:2], dt=0.1, particles=200, seed=0)
    with pytest.raises(apis.InputError, match=r"Trainer\.fit"):
        module.posterior()
    before = torch.get_rng_state()
    fit(module)
    module.posterior()
    assert torch.equal(before, torch.get_rng_state())


def slow_learner():
    method = apis.Paper(learning_rate=0.2, iterations=8)
    return SmootherModule(*cases.bridge()[:2], dt=0.1, particles=300, method=method, seed=0)


def test_early_stopping_sees_the_ess_and_the_result_says_that_it_stopped():
    fit(whole := slow_learner())
    curve = [record["ess"] for record in whole.posterior().history]
    stop = EarlyStopping("ess", mode="max", stopping_threshold=0.3, patience=100)
    fit(module := slow_learner(), callbacks=[stop])
    post = module.posterior()
    assert len(post.history) == 1 + [ess > 0.3 for ess in curve].index(True) < len(curve)
    assert "cut short" in post.warnings[0] and not module.done


@pytest.mark.parametrize("when", [{}, {"every_n_train_steps": 1}], ids=["epoch", "step"])
def test_model_checkpoint_keeps_the_best_iterations_and_they_resume(tmp_path, when):
    keeper = ModelCheckpoint(tmp_path, monitor="ess", mode="min", save_top_k=2, **when)
    fit(whole := slow_learner(), callbacks=[keeper], enable_checkpointing=True)
    post = whole.posterior()
    lowest = sorted(record["ess"] for record in post.history)[:2]
    assert sorted(score.item() for score in keeper.best_k_models.values()) == lowest
    watcher = EarlyStopping("ess", mode="max", patience=100)  # which fails on an empty epoch
    trainer = fit(resumed := slow_learner(), callbacks=[watcher], ckpt_path=keeper.best_model_path)
    assert_same(resumed.posterior(), post)
    assert trainer.global_step == trainer.current_epoch == len(post.history)


def test_each_stage_of_the_default_is_checkpointed_and_reaches_the_board(tmp_path, capsys):
    def module():
        return SmootherModule(*cases.double_well()[:2], dt=0.2, t0=0, particles=500, seed=0)

    keeper, logger = (
        ModelCheckpoint(tmp_path / "stages", save_top_k=-1),
        TensorBoardLogger(tmp_path),
    )
    shown = {"enable_checkpointing": True, "enable_progress_bar": True}
    fit(whole := module(), callbacks=[keeper], logger=logger, **shown)
    post, board = whole.posterior(), events(logger.log_dir)
    assert "sampling" in capsys.readouterr().err
    for name in ("ess", "shares/filter", "shares/quadratic", "shares/neural"):
        curve = [event.value for event in board.Scalars(name)]
        assert curve == pytest.approx([record[name] for record in post.history])
    files = sorted((tmp_path / "stages").iterdir())
    assert len(files) == len(post.history) > 2
    for file in files[1:]:
        fit(resumed := module(), ckpt_path=file)
        assert_same(resumed.posterior(), post)
    assert "sampling" not in capsys.readouterr().err


class Unregistered(Scalar):
    def initial(self):
        return torch.distributions.Normal(torch.tensor([0.0]), 1.0)

    def drift(self, t, x):
        return x @ torch.tensor([[-0.3]])


@pytest.mark.parametrize("precision", ["bf16-mixed", "bf16-true", "64-true"])
def test_the_trainers_precision_changes_nothing(precision):
    settings = {"dt": 0.2, "particles": 200, "seed": 0}
    module = SmootherModule(Unregistered(), scalar_data(), **settings)
    fit(module, precision=precision)
    assert_same(module.posterior(), apis.smooth(Unregistered(), scalar_data(), **settings))


def test_a_trainer_on_a_gpu_runs_a_copy_there(gpu):
    model = Scalar()
    module = SmootherModule(model, scalar_data(), dt=0.2, seed=0, compile=False)
    last = torch.cuda.device_count() - 1
    fit(module, accelerator="cuda", devices=[last])
    post = module.posterior()
    assert str(post.mean.device) == f"cuda:{last}" and model.zero.is_cpu
    post.mean, post.mean_error = post.mean.cpu(), post.mean_error.cpu()
    assert_agrees(post, kalman_of(model, scalar_data(), 0.2))


def test_a_trainer_on_apples_gpu_is_refused_with_the_remedy():
    module = slow_learner()
    module.trainer = Trainer(accelerator="cpu", logger=False)
    module.trainer.strategy._root_device = torch.device("mps")
    with pytest.raises(apis.InputError, match="accelerator='cpu'"):
        module.setup("fit")
