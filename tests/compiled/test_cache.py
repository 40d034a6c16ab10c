"""Whatever happens to the kernel cache costs one compilation and nothing else."""

import os
import platform
import resource
import shutil
import struct
import subprocess
import sys
from pathlib import Path

import pytest

import cosmicloops as cl
from benchmarks.kernels import AVX2, HAS_AVX2
from cosmicloops.compiled import lanes
from cosmicloops.compiled.jit import entry
from cosmicloops.support import turns

pytestmark = pytest.mark.slow

FACTOR = 1234.5678


def scaled(x):
    return x * FACTOR


def compiles(x=2.0):
    """Whether a new start has to compile the kernel. Its answer must be right either way."""
    kernel = entry(scaled)
    assert kernel(x) == x * FACTOR
    return bool(kernel.stats.cache_misses)


@pytest.fixture(autouse=True)
def cache(monkeypatch, tmp_path):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def files(directory):
    return sorted(path for path in directory.rglob("*") if not path.is_dir())


def flip_machine_code(content):
    """The file still loads, and multiplies by another number."""
    place = content.index(struct.pack("d", FACTOR), content.index(b"\x7fELF")) + 5
    return content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :]


DAMAGE = {
    "empty": lambda content: b"",
    "cut in the checksum": lambda content: content[:10],
    "cut in half": lambda content: content[: len(content) // 2],
    "zeroed": lambda content: bytes(len(content)),
    "garbled": lambda content: content[::-1],
    "a bit of machine code": flip_machine_code,
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_replaced(cache, damage):
    assert [compiles(), compiles()] == [True, False]
    (file,) = files(cache)
    file.write_bytes(DAMAGE[damage](file.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


def test_an_unreadable_file_is_replaced(cache):
    compiles()
    (file,) = files(cache)
    file.unlink()
    file.symlink_to(file)  # permissions would not stop root
    assert [compiles(), compiles()] == [True, False]


def test_the_cache_can_be_deleted_or_blocked_after_the_start(cache):
    compiles()
    kernel = entry(scaled)
    shutil.rmtree(cache)
    cache.touch()
    assert kernel(2.0) == 2 * FACTOR
    cache.unlink()
    assert kernel(3) == 3 * FACTOR
    assert not compiles(3)


@pytest.fixture
def small_cache(cache):
    cache.mkdir()
    if subprocess.run(
        ["mount", "-t", "tmpfs", "-o", "size=256k", "tmpfs", cache], capture_output=True
    ).returncode:
        pytest.skip("a small file system can be mounted only by root")
    yield cache
    subprocess.run(["umount", "--lazy", cache], check=True)


@pytest.mark.parametrize("pages", [0, 1], ids=["before the write", "during the write"])
def test_a_full_disk_is_still_read_and_is_left_tidy(small_cache, pages):
    compiles(2.0)
    ballast = small_cache / "ballast"
    ballast.write_bytes(bytes(shutil.disk_usage(small_cache).free - pages * resource.getpagesize()))
    before = files(small_cache)
    assert [compiles(2.0), compiles(3)] == [False, True]
    assert files(small_cache) == before
    ballast.unlink()
    assert [compiles(3), compiles(3)] == [True, False]


def test_another_python_has_its_own_file(monkeypatch):
    compiles()
    with monkeypatch.context() as other:
        other.setattr(sys, "version", "3.99.0")
        assert [compiles(), compiles()] == [True, False]
    assert not compiles()


# Rounded once where the processor fuses a multiply and an add, so the answer shows whose code ran.
KERNEL = """
from cosmicloops.compiled.jit import entry, kernel
from cosmicloops.constants import OFFSET

@kernel
def times(x, n):
    return n * x

@entry
def residue(x):
    return x * x - OFFSET + (times(x, 2) - 2 * times(x, 1))
"""
NODE = """
import os, socket, sys
socket.gethostname = lambda: os.environ.get("NODE", "node")
from cosmicloops.future.kernels import residue

def pause_before_publishing(event, arguments):
    if event == "os.rename" and "/cache/" in str(arguments[1]):
        print("ready", flush=True)
        input()

if "pause" in sys.argv:
    sys.addaudithook(pause_before_publishing)
if "waiting" in sys.argv:
    import time
    time.sleep = lambda seconds, sleep=time.sleep: print("waiting", flush=True) or sleep(seconds)
if "edit" in sys.argv:
    open("cosmicloops/constants.py", "w").write("OFFSET = 0.5")
print(residue(1 + 2**-30), len(residue.stats.cache_misses))
"""
FUSED, UNFUSED = 2**-29 + 2**-60, 2**-29
OLD_PROCESSOR = {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": ""}


@pytest.fixture
def tiny_package():
    for part in ("compiled", "support"):
        shutil.copytree(Path(cl.__file__).parent / part, f"cosmicloops/{part}")
    Path("cosmicloops/future").mkdir()
    Path("cosmicloops/__init__.py").touch()
    Path("cosmicloops/constants.py").write_text("OFFSET = 1.0")
    Path("cosmicloops/future/kernels.py").write_text(KERNEL)


def start_node(*options, **settings):
    command = [sys.executable, "-B", "-c", NODE, *options]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, env=os.environ | settings, **pipes)


def answer(node):
    """The kernel's value, and whether it was compiled."""
    value, compilations = node.communicate("\n" * 9, timeout=120)[0].split()[-2:]
    assert node.returncode == 0
    return float(value), compilations != "0"


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the two processors are both x86-64")
def test_racing_nodes_each_keep_their_own_machine_code(tiny_package, cache):
    racers = [start_node("pause", **settings) for settings in ({}, OLD_PROCESSOR, {"NODE": "another"})]
    # All have found the cache empty and written a file before any may put it in place.
    assert [racer.stdout.readline() for racer in racers] == ["ready\n"] * 3
    assert [answer(racer) for racer in racers] == [(FUSED, True), (UNFUSED, True), (FUSED, True)]
    assert [answer(start_node()), answer(start_node(**OLD_PROCESSOR))] == [(FUSED, False), (UNFUSED, False)]
    one, other = files(cache)
    one.rename("spare"), other.rename(one), Path("spare").rename(other)
    assert answer(start_node(**OLD_PROCESSOR)) == (UNFUSED, True)


@pytest.mark.parametrize("is_killed", [False, True])
def test_a_process_waits_for_another_on_its_node_for_as_long_as_that_lives(tiny_package, cache, is_killed):
    first = start_node("pause")
    assert first.stdout.readline() == "ready\n"
    second = start_node("waiting")
    assert second.stdout.readline() == "waiting\n"
    if is_killed:
        first.kill()
        first.communicate()
    else:
        assert answer(first)[1]
    assert answer(second) == (pytest.approx(2**-29), is_killed)
    assert not files(cache / "cosmicloops" / "turns")


def test_no_process_waits_for_a_kernel_that_could_not_be_saved(cache):
    kernel = cache / "kernel.kernel"
    with turns.turn_at(kernel, "first"):
        assert turns.purposes_on_this_machine() == {"first"}
    with turns.compiling_for("second", turns.Patience.DEFER), turns.turn_at(kernel, ""):
        assert turns.purposes_in_this_process() == {"second"} and not turns.purposes_on_this_machine()


@pytest.mark.skipif(not HAS_AVX2, reason="this processor cannot run AVX2")
def test_a_targets_name_and_its_features_each_have_their_own_files(tiny_package):
    targets = [AVX2, AVX2 | {"NUMBA_CPU_NAME": "x86-64"}, AVX2 | {"NUMBA_CPU_FEATURES": "-fma"}, AVX2]
    answers = [answer(start_node(**target)) for target in targets]
    assert answers == [(FUSED, True), (UNFUSED, True), (UNFUSED, True), (FUSED, False)]


REGISTERS = """
import re, numba
from cosmicloops.compiled.lanes import load, store

double = numba.njit("void(float64[:, ::1])")(lambda rows: store(rows, 0, 2 * load(rows, 0)))
print(max(re.findall("[xyz]mm", double.inspect_asm(double.signatures[0]))))
"""


@pytest.mark.skipif(not HAS_AVX2, reason="this processor cannot run AVX2")
def test_the_benchmarks_narrower_target_has_only_avx2_registers():
    assert subprocess.check_output([sys.executable, "-c", REGISTERS], env=os.environ | AVX2) == b"ymm\n"


def test_settings_that_change_the_code_have_their_own_files(tiny_package):
    settings = [{}, {"NUMBA_BOUNDSCHECK": "1"}, {"NUMBA_NUM_THREADS": "1"}]
    assert [answer(start_node(**each))[1] for each in settings] == [True, True, False]


def test_an_edit_to_another_file_is_seen(tiny_package):
    answer(start_node())
    Path("cosmicloops/constants.py").write_text("OFFSET = 0.5")
    assert answer(start_node()) == (pytest.approx(0.5), True)


def test_nothing_is_saved_by_a_process_whose_source_has_changed(tiny_package, cache):
    answer(start_node("edit"))
    assert not files(cache)


CHANGES_TO_NUMBA = {
    "a result cannot be saved": "del numba.core.compiler.CompileResult._reduce",
    "a result cannot be loaded": "del numba.core.compiler.CompileResult._rebuild",
    "the processor is described otherwise": "del numba.core.codegen.CPUCodegen.magic_tuple",
}


@pytest.mark.parametrize("change", CHANGES_TO_NUMBA)
def test_a_change_to_numbas_private_parts_costs_only_the_cache(tiny_package, change):
    script = f"import sys, numba.core.compiler\n{CHANGES_TO_NUMBA[change]}\n{NODE}"
    for _ in range(2):
        node = subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, text=True)
        assert answer(node) == (pytest.approx(2**-29), True)


CHANGES_TO_LINKING = {
    "a library is finished otherwise": "del numba.core.codegen.CPUCodeLibrary._optimize_final_module; "
    "numba.core.codegen.CPUCodeLibrary.finalize = finalize",
    "its passes are built otherwise": "del llvmlite.binding.create_new_module_pass_manager",
}
FINALIZE = """
def finalize(self):
    for library in dict.fromkeys(self._linking_libraries):
        self._final_module.link_in(library._get_module_for_linking(), preserve=True)
    self._finalize_final_module()
"""


@pytest.mark.parametrize("change", CHANGES_TO_LINKING)
def test_a_change_to_how_numba_links_costs_only_time(tiny_package, change):
    script = f"import llvmlite.binding, numba.core.codegen\n{FINALIZE}\n{CHANGES_TO_LINKING[change]}\n{NODE}"
    script += "from cosmicloops.compiled import linking; assert not linking._can_link_later()"
    node = subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, text=True)
    assert answer(node) == (pytest.approx(2**-29), True)


def test_an_inner_kernel_is_compiled_once_and_has_no_machine_code_of_its_own(tiny_package):
    script = NODE + "from cosmicloops.future.kernels import times\n(compiled,) = times.overloads.values()\n"
    script += "assert not list(compiled.library.get_defined_functions())"
    node = subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, text=True)
    assert answer(node) == (pytest.approx(2**-29), True)


ROWS = """
import numba, numpy as np
from cosmicloops.compiled.lanes import load, load_run, store

rows = np.arange(24.0).reshape(3, 8)
numba.njit(lambda rows: store(rows, 2, load(rows, 1) + load_run(rows, 3)))(rows)
print(*rows[2])
"""


def test_lanes_need_no_typed_pointers():
    """llvmlite will remove them, and already does without them on request."""
    assert "as_pointer" not in Path(lanes.__file__).read_text()
    settings = os.environ | {"LLVMLITE_ENABLE_IR_LAYER_TYPED_POINTERS": "0"}
    printed = subprocess.check_output([sys.executable, "-c", ROWS], env=settings)
    assert list(map(float, printed.split())) == [8 + 3 + 2 * lane for lane in range(8)]
