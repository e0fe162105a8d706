"""Where the values of a query's columns come from."""

import duckdb
import pytest

from stc_pipeline.sql.lineage import Untraceable, column_origins


@pytest.fixture
def session():
    with duckdb.connect() as session:
        session.execute("create table t (id text, line text, m int); create table u (line text, name text)")
        yield session


# The query, and the columns of its result that take values from t.id.
QUERIES = {
    "select line, sum(m) as m from t group by all": "",
    "select id || '-' || m as a, md5(id) as b, id.upper() as c, m from t": "a b c",
    "select id as a, a || 'x' as b, line as id2 from t": "a b",
    "select line as id from t": "",
    "select case id when '1' then 'Ann' end as a, id is null as b from t": "a",
    "select count(id) as a, count(distinct id) as b, approx_count_distinct(id) as c, count_if(id > '') as d from t": "",
    "select list(id) as a, arg_max(id, m) as b, mode() within group (order by id) as c, histogram(id) as d from t": (
        "a b c d"
    ),
    "select sum(m) filter (id > '') as a, first(m order by id) as b from t where id > '' having min(id) > ''": "",
    "select lag(m) over w as a, lag(id) over w as b, count(id) over w as c, lag(line, 1, id) over w as d "
    "from t window w as (partition by id order by id)": "b d",
    "select m from t qualify row_number() over (partition by id) = 1 order by id limit 3": "",
    "select distinct on (id) line from t using sample 5": "",
    "select line, grouping(id) as g, count(*) as n, id from t group by cube (line, id)": "id",
    "select avg(n) as a from (select id, count(*) as n from t group by id)": "",
    "from t": "id",
    "select * exclude (id) from t": "",
    "select * replace (id as line) from t": "id line",
    "select * rename (id as a) from t": "a",
    "select columns('^i') as a, columns('^l') as b from t": "a",
    "select concat(*columns(*)) as a from t": "a",
    "select #1 as a, #2 as b from t": "a",
    "select p, q from t as x(p, q)": "p",
    "select t as a, to_json(t) as b from t": "a b",
    "select x as a from (select line from t) as x": "",
    "select unnest({'a': id}), m from t": "a",
    "select list_transform([1], lambda x: id || x) as a, list_transform([m], lambda x: x + 1) as b from t": "a",
    "with a(p, q) as (select id, m from t), b as (select q, p as r from a) select * from b": "r",
    "with t as (select line as id from u) from t": "",
    "with c as (from t) select x.m, y.id as a from c as x join c as y using (id)": "a",
    "with recursive r(a, b, c) as (select id, '', '' from t union select '', a, b from r) select c from r": "c",
    "select line, name from u union all select line, id from t": "name",
    "select line, name from u union all by name select id as name, line from t": "name",
    "select line from u except select id from t": "",
    "select line from u intersect select id from t": "line",
    "select name, m from u join t on t.id = u.line": "",
    "select * from u full join (select id as line from t) using (line)": "line",
    "select * from u right join t on t.id like u.line": "id",
    "select name from u semi join t on t.id = u.line": "",
    "select name, id from u asof join t on t.id >= u.line": "id",
    "select name, id from u positional join t": "id",
    "select (select max(id) from t where t.line = u.line) as a, (select max(m) from t where id=name) as b from u": "a",
    "select (select id || name from u where u.name > t.line limit 1) as a, m from t": "a",
    "select line in (select id from t) as a, exists (from t where id > name) as b, name from u": "",
    "select a, b, m from t, lateral (select id as a, line as b)": "a",
    "select a, m from t, unnest([id]) as x(a)": "a",
    "select a from t, unnest([line]) as x(a) where id > ''": "",
    "select a, b, m from t, range(3) as x(a), (values (1), (2)) as y(b)": "",
    "select a from t, (values (id), ('x')) as y(a)": "a",
    "pivot t on line in ('a') using first(id) group by m": "a",
    "unpivot (select id, line from t) on id, line": "value",
    "select line as a, id as a from t; -- done": "a_1",
}


@pytest.mark.parametrize(("sql", "expected"), QUERIES.items())
def test_the_columns_that_take_an_id(session, sql, expected):
    origins = column_origins(session, sql)
    assert [name for name, sources in origins.items() if ("t", "id") in sources] == expected.split()


@pytest.mark.parametrize(
    "sql", ["select name from t join '{file}' using (id)", "select nothing from t", "drop table t"]
)
def test_what_cannot_be_followed_is_not_guessed(session, tmp_path, sql):
    (file := tmp_path / "drivers.csv").write_text("id,name\na,Ann\n")
    with pytest.raises(Untraceable):
        column_origins(session, sql.format(file=file))
    assert session.table("t").columns == ["id", "line", "m"]
