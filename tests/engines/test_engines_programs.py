"""Reading Stan files: includes, encodings, errors and declarations."""

import pickle

import pytest
from helpers.engines import write

from cbf_stan import InputError
from cbf_stan._engines import Declaration, Density, Program


def test_includes_are_expanded_in_every_form(tmp_path):
    files = {
        "main.stan": '// #include no.stan\nfunctions {\n#include "sub dir/f.stan"\n}\n/*\n#include no.stan */'
        'parameters { #include <x.stan> } model { if (x > 9) print("#include no.stan"); target += f(x); }',
        "sub dir/f.stan": "#include g.stan // beside f\n#include h.stan\nreal f(real x) { return g(h(x)); }",
        "sub dir/g.stan": "real g(real x) { return 2 * x; } // no newline",
        "h.stan": "real h(real x) { return x + 1; }",
        "x.stan": "real x;",
    }
    program = Program.from_file(write(tmp_path, files))
    assert program.name == "main"
    assert "#include" not in program.code
    assert Density(pickle.loads(pickle.dumps(program)), {}).log_density([[3]]) == [8]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "latin-1", "utf-16"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, newline):
    text = f"// Macrì{newline}parameters {{ real x; }}".encode(encoding)
    assert list(Program.from_file(write(tmp_path, {"main.stan": text})).declarations("parameters")) == ["x"]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({}, "Cannot read.*main.stan"),
        ({"main.stan": "model {}\0"}, "NUL"),
        ({"main.stan": "\n#include a.stan"}, "main.stan', line 2, includes a.stan, but there is no file"),
        ({"main.stan": "#include a.stan", "a.stan": "#include main.stan"}, "cycle"),
        ({"main.stan": "#include s/a", "s/a": "#include b", "s/b": "", "b": ""}, "Rename one"),
        (
            {"main.stan": "#include a.stan\nmodel {\n  target += z;\n}", "a.stan": "data {\n\n\n}\n"},
            r"(?s)main.stan', line 3, column 12.* 3: +target \+= z.*not in scope",
        ),
        ({"main.stan": "\n\n\ndata {\n#include a.stan\n}", "a.stan": "int n;\nint 3;"}, "a.stan', line 2"),
    ],
)
def test_a_bad_file_is_named(tmp_path, files, message):
    with pytest.raises(InputError, match=message):
        Program.from_file(write(tmp_path, files))


def test_builtin_swaps_the_family(tmp_path, monkeypatch):
    files = {
        "stan/toy.stan": "functions {\n#include families/logistic.stan\n}",
        "stan/families/other.stan": "real other() { return 1; }",
    }
    write(tmp_path, files)
    for package in (tmp_path, tmp_path / "cbf_stan"):
        monkeypatch.setattr("cbf_stan._engines.program._PACKAGE", package)
        assert "real other()" in Program.builtin.__wrapped__("toy", "other").source


def test_declarations(tmp_path):
    source = """
    functions { real data_f(data real x) { real local = x; return local; } }
    data {
      int<lower=0> a, b;  // real comment;
      array[a, max({a, b})] vector<lower=(a > b ? -1 : 0), upper=1>[2] c; /* } */
      cov_matrix[a] real_d;
    }
    transformed   data { int hidden = 1; }
    generated quantities {
      array[2] int e = {1, 2}, f = {max(a, b), 3};
      for (i in 1:2) { real inner = 1; print("real s; }"); }
      if (a < b) e[1] = 2;
      real g = a < b, h;
    }
    """
    program = Program.from_file(write(tmp_path, {"main.stan": source}))
    assert list(program.declarations("data").items()) == [
        ("a", Declaration("int", 0)),
        ("b", Declaration("int", 0)),
        ("c", Declaration("real", 3)),
        ("real_d", Declaration("real", 2)),
    ]
    vector, scalar = Declaration("int", 1), Declaration("real", 0)
    assert program.declarations("generated quantities") == {
        "e": vector,
        "f": vector,
        "g": scalar,
        "h": scalar,
    }
    assert program.declarations("parameters") == {}
    with pytest.raises(InputError, match="declares a tuple"):
        Program("pair", "data { tuple(int, real) t; }").declarations("data")
