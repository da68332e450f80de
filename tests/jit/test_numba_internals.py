"""gnce/jit rests on private names of numba. When a new numba moves one, the test that fails here has its name."""

import ast
import inspect
import pkgutil
import re
from pathlib import Path

import pytest

SOURCE = Path(__file__).parents[2] / "gnce"
PRIVATE_PACKAGES = ("numba.core", "numba.cpython", "numba.np", "numba.extending", "numba.misc", "llvmlite")
# By the class or function of numba that has them: what gnce/jit calls, reads, sets or overrides.
INTERNALS = {
    "numba.core.caching:IndexDataCacheFile": "load save _load_index _save_index _load_data _save_data _index_name "
    "_data_path _dump _open_for_write",
    "numba.core.caching:_CacheLocator": "get_cache_path ensure_cache_path get_source_stamp get_disambiguator "
    "from_function",
    "numba.core.caching:CompileResultCacheImpl": "_locator_classes reduce rebuild filename_base",
    "numba.core.caching:FunctionCache": "_impl_class _impl _cache_file _index_key cache_path load_overload",
    "numba.core.registry:CPUDispatcher": "_cache _numba_type_ compile get_call_template overloads targetoptions "
    "py_func",
    "numba.core.codegen:JITCodeLibrary": "_codegen _final_module _shared_module _finalized _linking_libraries "
    "_optimize_functions _optimize_final_module _finalize_final_module _get_module_for_linking finalize "
    "enable_object_caching serialize_using_object_code",
    "numba.core.codegen:JITCPUCodegen": "_data_layout _module_pass_manager _create_empty_module unserialize_library "
    "magic_tuple",
    "numba.core.compiler:Compiler": "compile_extra state",
    "numba.core.compiler:Flags": "forceinline nrt no_cpython_wrapper no_cfunc_wrapper",
    "numba.core.extending:_Intrinsic": "_defn",
    "numba.core.base:BaseContext": "make_array",
    "numba.core.cgutils:get_or_insert_function": "",
    "numba.core.compiler_lock:global_compiler_lock": "",
    # What makes a plain function an accessor.
    "numba.core.typing.typeof:typeof_impl": "_numba_type_",
    "numba.core.untyped_passes:InlineInlinables": "targetoptions py_func",
}
ADVICE = "Mend gnce/jit for this numba, or keep to the one in constraints.txt."


def _has(owner, name):
    """Whether a class or function defines the name, or uses it as an attribute or a string."""
    parts = [part for part in getattr(owner, "__mro__", [owner]) if part.__module__.startswith("numba")]
    return hasattr(owner, name) or any(re.search(rf"[.\"']{name}\b", inspect.getsource(part)) for part in parts)


def _imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("place", INTERNALS)
def test_numba_still_has_the_names(place):
    try:
        owner = pkgutil.resolve_name(place)
    except (ImportError, AttributeError):
        pytest.fail(f"numba no longer has {place}. {ADVICE}", pytrace=False)
    missing = [name for name in INTERNALS[place].split() if not _has(owner, name)]
    assert not missing, f"numba's {place} no longer has {missing}. {ADVICE}"


@pytest.mark.parametrize("module", ["cache", "compiling", "linking"])
def test_overrides_take_as_many_arguments_as_numba_passes(module):
    for own in vars(pkgutil.resolve_name(f"gnce.jit.{module}")).values():
        if inspect.isclass(own) and own.__module__.startswith("gnce.") and own.__base__.__module__.startswith("numba"):
            for name, method in vars(own).items():
                original = getattr(own.__base__, name, None)
                if inspect.isfunction(method) and inspect.isfunction(original) and name != "__init__":
                    ours, theirs = inspect.signature(method), inspect.signature(original)
                    assert len(ours.parameters) == len(theirs.parameters), (
                        f"numba's {original.__qualname__} now takes {theirs}. {ADVICE}"
                    )


def test_every_private_name_that_jit_uses_is_listed():
    listed = {name for place, names in INTERNALS.items() for name in (place.partition(":")[2], *names.split())}
    trees = [ast.parse(path.read_text()) for path in (SOURCE / "jit").glob("*.py")]
    nodes = [node for tree in trees for node in ast.walk(tree)]
    used = {node.attr for node in nodes if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr)}
    imported = {name for tree in trees for name in _imports(tree) if name.startswith("numba.core")}
    own = {"_function", "_folder", "_stem", "_module_of", "cgutils"}
    assert (used | {name.rpartition(".")[2] for name in imported}) - listed - own == set()


def _private_uses(tree):
    has_kernels = any(name.startswith(("numba", "gnce.jit")) for name in _imports(tree))
    yield from (name for name in _imports(tree) if name.startswith(PRIVATE_PACKAGES))
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            text = ast.unparse(node)
            is_private = text.startswith((*PRIVATE_PACKAGES, "numba._")) or node.attr in ("py_func", "_numba_type_")
            # A kernel's `compile` is the way past the dispatcher that `bind` wraps.
            if is_private or (has_kernels and node.attr == "compile" and text not in ("re.compile", "re2.compile")):
                yield text


def test_no_other_package_uses_the_internals_of_numba():
    paths = [path for path in SOURCE.rglob("*.py") if path.parent != SOURCE / "jit"]
    found = [
        f"{path.relative_to(SOURCE)}: {use}" for path in paths for use in _private_uses(ast.parse(path.read_text()))
    ]
    assert found == [], "Move these into gnce/jit, or use `bind` in place of `compile`."
