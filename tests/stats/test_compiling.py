import subprocess
import sys

MODULE = """
from rfsstream.stats.compiling import compiled
{imports}
@compiled
def {name}():
    return {result}
"""


def test_cached_code_is_kept_until_a_function_that_it_calls_changes(tmp_path):
    caller = MODULE.format(imports="from callee import inner", name="outer", result="inner()")
    (tmp_path / "caller.py").write_text(caller)

    def result_and_cache_hits(result):
        (tmp_path / "callee.py").write_text(MODULE.format(imports="", name="inner", result=result))
        code = "from caller import outer; print(outer(), outer.stats.cache_hits.total())"
        return subprocess.check_output([sys.executable, "-B", "-c", code], cwd=tmp_path).split()

    assert result_and_cache_hits(1) == [b"1", b"0"]
    assert result_and_cache_hits(1) == [b"1", b"1"]
    assert result_and_cache_hits(2) == [b"2", b"0"]
