"""The PTX of whole analyses, its grids and its memory, executed on the CPU. `test_agreement` has each primitive."""

import ctypes

import jax.numpy as jnp
import numpy as np
import pytest
from backend import through_ptx
from backend.ptx_translator import Fault, Translated, needs_compiler
from backend.through_ptx import H100, by_ptx, kernel_of

import jpalt as jp
from benchmarks.ptx import ARCHITECTURES, PTXAS, assembled, recorded_calls
from jpalt.backend import Ragged, batched, over_rows
from jpalt.backend.lanes.graph import UnsupportedError
from jpalt.backend.lanes.machine import host
from jpalt.backend.ptx import kernel as ptx_kernel
from jpalt.backend.tracing import described

needs_ptxas = pytest.mark.skipif(PTXAS is None, reason="needs NVIDIA's assembler")
needs_fma = pytest.mark.skipif(not host().fuses, reason="without a fused multiply-add, lanes has other last bits")

MODEL = jp.Model(jp.Weibull)
PARAMS = {"shape": 1.5, "scale": 1.0, "acceleration": 2.0}
PRIORS = dict.fromkeys(PARAMS, "Gamma(2, 1)")
# With so few failures, some samples have no maximum.
PLAN = jp.Plan.step_stress(jp.Scheme([1] * 8), change_time=0.6)


@pytest.fixture(autouse=True)
def lanes(monkeypatch):
    monkeypatch.setenv("JPALT_BACKEND", "lanes")


def draw(count):
    return jp.simulate(MODEL, PARAMS, PLAN, replicates=count, seed=3)


def fit():
    fits = jp.fit(MODEL, draw(200))
    assert 0 < fits.converged.sum() < 200
    return fits


ANALYSES = {
    "draw": lambda: draw(200),
    "fit": fit,
    "profile": lambda: jp.fit(MODEL, draw(10)).interval("acceleration", method="profile"),
    "information": lambda: jp.expected_information(MODEL, PARAMS | {"acceleration": [2.0, 3.0]}, PLAN),
    "quadrature": lambda: jp.posterior(MODEL, draw(3), PRIORS).estimate("shape"),
    "importance": lambda: jp.posterior(MODEL, draw(2), PRIORS, method="importance").estimate("shape"),
}


def calls_of(analysis):
    with recorded_calls() as calls:
        ANALYSES[analysis]()
    assert calls
    return calls


def kernel_for(function, *arguments):
    return kernel_of(batched(function).trace(described(arguments)[1]))


@needs_compiler
@needs_fma
@pytest.mark.filterwarnings("ignore::jpalt.JpaltWarning")
@pytest.mark.parametrize("analysis", ANALYSES)
def test_every_kernel_of_an_analysis_gives_the_bits_of_lanes(analysis):
    for call in calls_of(analysis):
        through_ptx.assert_same_bits(through_ptx.run(call.trace, call.inputs, call.samples), call.results)


def weighted_total(rows, weight):
    return over_rows(lambda row: row * weight, rows)


def running_total(rows):
    return Ragged(jnp.cumsum(rows.columns), rows.length), rows.columns.sum()


@needs_compiler
@pytest.mark.parametrize("count", [1, 63, 64, 65])
def test_a_grid_covers_its_samples_and_no_more(count):
    x = np.arange(count * 5.0).reshape(count, 5)
    np.testing.assert_array_equal(by_ptx(weighted_total, Ragged(x), 2.0), 2 * x.sum(1))
    np.testing.assert_array_equal(by_ptx(weighted_total, Ragged(x[:1]), x[:, 1]), x[0].sum() * x[:, 1])


@needs_compiler
@pytest.mark.parametrize("rows", [1, 13, 16])
def test_rows_are_padded_for_a_kernel_that_reads_them_whole_and_its_results_are_cut_back(rows):
    x = np.arange(3.0 * rows).reshape(3, rows)
    assert not kernel_for(running_total, Ragged(x)).any_length
    running, total = by_ptx(running_total, Ragged(x))
    np.testing.assert_array_equal(running.columns, x.cumsum(1))
    np.testing.assert_array_equal(total, x.sum(1))


@needs_compiler
def test_large_arrays_go_to_a_workspace_of_bounded_size_whose_threads_take_several_samples(monkeypatch):
    monkeypatch.setattr(ptx_kernel, "_MOST_WORKSPACE_BYTES", 100_000)
    x = np.random.default_rng(0).integers(0, 9, (23, 2000))
    kernel = kernel_for(jnp.cumsum, x)
    launch = kernel.launch([x.shape], len(x))
    assert (launch.blocks, launch.threads, launch.workspace_bytes) == (1, 6, 6 * 2000 * 8)
    assert Translated(kernel.text(H100)).local_bytes == 0
    np.testing.assert_array_equal(by_ptx(jnp.cumsum, x), x.cumsum(1))


@needs_compiler
def test_the_logarithm_reads_a_subnormal_number_as_zero_though_a_gpu_does_not():
    found = by_ptx(jnp.log, np.array([5e-324, 1e-310, -1e-310, -1e-300]))
    np.testing.assert_array_equal(found, [-np.inf, -np.inf, -np.inf, np.nan])


def test_floats_are_loaded_whole_and_through_the_cache_for_constant_data():
    text = kernel_for(weighted_total, Ragged(np.ones((2, 5))), 2.0).text(H100)
    loads = {word for word in text.split() if word.startswith("ld.global")}
    assert loads and all(each.startswith("ld.global.nc.") and each.endswith("64") for each in loads)


@pytest.mark.parametrize(("device", "target"), [(52, 52), (61, 60), (75, 75), (87, 86), (90, 90), (120, 90)])
def test_a_device_gets_the_newest_architecture_that_it_can_run(device, target):
    assert f".target sm_{target}\n" in kernel_for(jnp.negative, np.ones(2)).text(device)


def test_what_a_thread_cannot_do_well_is_refused():
    with pytest.raises(UnsupportedError, match="too many rows"):
        kernel_for(weighted_total, Ragged(np.ones((1, 3000))), 2.0)
    with pytest.raises(UnsupportedError, match="more arrays"):
        kernel_for(sum, [np.ones(2)] * 300)
    with pytest.raises(ValueError, match="at least 52"):
        kernel_for(jnp.negative, np.ones(2)).text(37)


@needs_ptxas
@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_nvidias_assembler_takes_the_draw_for_each_architecture(architecture):
    for call in calls_of("draw"):
        usage = assembled(kernel_of(call.trace).text(architecture), architecture)
        assert 0 < usage.registers < 255 and usage.spill_stores == 0


@needs_ptxas
@pytest.mark.filterwarnings("ignore::jpalt.JpaltWarning")
def test_nvidias_assembler_takes_the_fit_and_refuses_a_mistake():
    text = kernel_of(calls_of("fit")[-1].trace).text(H100)
    assert assembled(text, H100).registers > 64
    with pytest.raises(RuntimeError, match="error"):
        assembled(text.replace("fma.rn.f64", "fma.f64"), H100)


# The translator itself, on PTX written by hand: it copies the word at one address to another, through local memory.
COPY = """
.version 7.8
.target sm_90
.visible .entry copy(.param .u64 from, .param .u64 to, .param .u64 offset)
{
    .local .align 8 .b8 depot[16];
    .reg .b64 %rd<6>;
    ld.param.u64 %rd1, [from];
    ld.param.u64 %rd2, [to];
    ld.param.u64 %rd3, [offset];
    mov.u64 %rd4, depot;
    add.s64 %rd4, %rd4, %rd3;
    ld.global.u64 %rd5, [%rd1];
    st.local.u64 [%rd4], %rd5;
    ld.local.u64 %rd5, [%rd4];
    st.global.u64 [%rd2], %rd5;
    ret;
}
"""


@needs_compiler
@pytest.mark.parametrize(
    ("source", "target", "local", "fault"),
    [
        (8, 16, 8, None),
        (4, 16, 0, "misaligned"),
        (0, 20, 0, "misaligned"),
        (0, 16, 2, "misaligned"),
        (-8, 16, 0, "out of range"),
        (0, 32, 0, "out of range"),
        (0, 8, 0, "out of range"),  # it may only be read
        (0, 16, 16, "out of range"),
    ],
)
def test_the_translator_faults_where_a_gpu_would(source, target, local, fault):
    memory = (ctypes.c_uint64 * 4)(1, 2, 3, 4)
    start = ctypes.addressof(memory)
    arguments = 1, 1, [start + source, start + target, local], [(start, 16)], [(start + 16, 16)]
    if fault is None:
        Translated(COPY).launch(*arguments)
    else:
        with pytest.raises(Fault, match=fault):
            Translated(COPY).launch(*arguments)
    assert list(memory) == [1, 2, 3 if fault else 2, 4]


@needs_compiler
@pytest.mark.parametrize(
    "instruction", ["sin.approx.f32 %rd5, %rd5", "div.full.f32 %rd5, %rd5, %rd5", "brev.b64 %rd5, %rd5"]
)
def test_the_translator_refuses_what_it_does_not_know(instruction):
    with pytest.raises(NotImplementedError):
        Translated(COPY.replace("ret;", f"{instruction};"))


# LLVM chooses these only now and then, so they are held to values worked by hand.
RARE_INSTRUCTIONS = {
    "bfe.u64 %rd5, 0xABCD, 4, 8": 0xBC,
    "bfe.s64 %rd5, 0xABCD, 4, 8": -0x44,
    "bfe.s32 %r1, 0x80000000, 28, 8; cvt.s64.s32 %rd5, %r1": -8,
    "bfi.b64 %rd5, 0x123, 0xFFFF, 4, 8": 0xF23F,
    "prmt.b32 %r1, 0x33221180, 0x77665544, 0x8741; cvt.u64.u32 %rd5, %r1": 0xFF774411,
    "clz.b64 %r1, 0x100; cvt.u64.u32 %rd5, %r1": 55,
    "shf.r.clamp.b32 %r1, 0x12345678, 0xABCD, 40; cvt.u64.u32 %rd5, %r1": 0xABCD,
    "shr.s64 %rd5, -9, 200": -1,
    "mov.b64 {%r1, %r2}, 0x100000002; mov.b64 %rd5, {%r2, %r1}": 0x200000001,
    "cvt.rzi.s64.f64 %rd5, 0d7FF8000000000000": -(2**63),
}


@needs_compiler
def test_the_translators_rare_instructions():
    stores = [f"{text}; st.global.u64 [%rd2+{8 * place}], %rd5;" for place, text in enumerate(RARE_INSTRUCTIONS)]
    memory = np.zeros(len(stores), np.int64)
    words = [memory.ctypes.data, memory.ctypes.data, 0]
    Translated(COPY.replace("ret;", "\n".join(stores))).launch(1, 1, words, writable=[(words[0], memory.nbytes)])
    assert memory.tolist() == list(RARE_INSTRUCTIONS.values())
