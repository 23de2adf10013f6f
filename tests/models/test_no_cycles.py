import graphlib

import grimp

PACKAGES = tuple(f"prftps_studies.{name}" for name in ("fitting", "models", "checks"))


def test_no_module_of_the_models_imports_itself_by_any_chain():
    """Imports within functions and under TYPE_CHECKING count too."""
    graph = grimp.build_graph("prftps_studies", cache_dir=None)
    modules = {module for module in graph.modules if module.startswith(PACKAGES)}
    imports = {module: graph.find_modules_directly_imported_by(module) & modules for module in modules}
    order = list(graphlib.TopologicalSorter(imports).static_order())  # raises CycleError, naming the cycle
    assert order.index("prftps_studies.fitting.family") < order.index("prftps_studies.fitting.fit")
