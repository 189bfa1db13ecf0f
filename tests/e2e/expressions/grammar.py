"""Random SQL expressions, each with the text that must give the same result in DuckDB.

The two texts differ only where docs/expressions.md lists a deliberate difference.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from random import Random

# What is undefined is null, and a float or a time that is out of range fails, here by a cast that cannot succeed.
MACROS = """
create macro finite(x) as case when isnan(x) then null when isinf(x) then x::bigint else x end;
create macro in_range(t) as case when t is null or epoch(t) between -62167219200 and 253402300799 then t
    else ('x' || epoch(t))::timestamptz end;
"""

COLUMNS = {
    "int": ["i", "j", "n", "n"],
    "small": ["n"],
    "float": ["f", "g"],
    "dec": ["d", "e"],
    "cents": ["d"],
    "text": ["s", "u"],
    "numeral": ["numeral"],
    "bool": ["b"],
    "time": ["t", "v"],
    "json": ['"a doc"'],
}

LITERALS = {
    "int": ["0", "1", "-1", "7", "1000", "9223372036854775807"],
    "small": ["0", "1", "2", "3", "-1", "-2", "10"],
    "float": ["0e0", "1.5e0", "-2.5e0", "1e300"],
    "dec": ["0.50", "-1.25", "100.0", "1.609344"],
    "text": ["''", "'a'", "'ab'", "' '", "'é'", "'it''s'"],
    "bool": ["true", "false"],
    "time": ["timestamptz '2024-03-10 02:30:00'", "timestamptz '2024-01-31 00:00:00+00'"],
}

# Each is a choice of words, which both texts share.
WORDS = {
    "cmp": ["=", "<>", "!=", "<", "<=", ">", ">=", "is distinct from", "is not distinct from"],
    "not": ["", "not"],
    "unit": ["year", "quarter", "month", "week", "day", "hour", "minute", "second", "millisecond", "microsecond"],
    "part": ["year", "quarter", "month", "week", "day", "dayofweek", "isodow", "dayofyear", "hour", "minute", "second"],
    "other_part": ["isoyear", "dow", "doy", "millisecond", "microsecond"],
    "like": ["'a%'", "'%b%'", "'_'", "'%É'", "'%'", "'a_c%'", "''"],
    "regex": ["'[a-c]+'", "'^(.)(.)'", "'([0-9]+)|(b)'", "'(é)?$'"],
    "path": ["'$.a'", "'$.a[1]'", "'$.o.k'", "'$[0]'", "'a'", "'$.none'", "'$.a[#-1]'"],
    "digits": ["0", "1", "2", "-1"],
}

# A template is one text for both, or ours and then DuckDB's. `{0}` repeats the first placeholder.
Template = str | tuple[str, str]

FOR_ANY_TYPE: list[Template] = [
    "coalesce({T}, {T})",
    "ifnull({T}, {T})",
    "nullif({T}, {T})",
    "if({bool}, {T}, {T})",
    "case when {bool} then {T} when {bool} then {T} end",
    "case {small} when 1 then {T} when {small} then null else {T} end",
    "greatest({T}, {T})",
    "least({T}, {T}, {T})",
    "try({T})",
]

TESTS_OF_ANY_TYPE = ["{T} {cmp} {T}", "{T} is {not} null", "{T} {not} between {T} and {T}", "{T} {not} in ({T}, {T})"]

TEMPLATES: dict[str, list[Template]] = {
    "int": [
        "{int} + {int}",
        "{int} - {int}",
        "{int} * {int}",
        "- {int}",
        ("{int} // {int}", "{0} // nullif({1}, 0)"),
        ("{int} % {int}", "{0}::hugeint % nullif({1}, 0)"),
        ("mod({int}, {int})", "mod({0}::hugeint, nullif({1}, 0))"),
        "abs({int})",
        "sign({float})",
        "sign({dec})",
        "cast({float} as bigint)",
        "try_cast({dec} as bigint)",
        "cast({numeral} as bigint)",
        "{bool}::bigint",
        "length({text})",
        "len({text})",
        "strpos({text}, {text})",
        "instr({text}, {text})",
        "position({text} in {text})",
        "{part}({time})",
        "extract({part} from {time})",
        "date_part('{other_part}', {time})",
        "date_diff('{unit}', {time}, {time})",
        "datediff('day', {time}, {time})",
        "epoch_ms({time})",
        "epoch_us({time})",
        "json_array_length({json})",
    ],
    "float": [
        "{float} + {float}",
        "{float} - {int}",
        "{float} * {dec}",
        "- {float}",
        ("{float} / {float}", "{0} / nullif({1}, 0)"),
        ("{int} / {int}", "{0} / nullif({1}, 0)"),
        ("{dec} / {int}", "{0} / nullif({1}, 0)"),
        "{float} % {float}",
        "abs({float})",
        "round({float})",
        "round({float}, {digits})",
        "floor({float})",
        "ceil({float})",
        "ceiling({float})",
        "trunc({float})",
        ("pow({float}, {small})", "case when {0} = 0 and {1} < 0 then null else pow({0}, {1}) end"),
        "power({small}, 2) + pi()",
        ("sqrt({float})", "try(sqrt({0}))"),
        ("ln({float})", "case when {0} > 0 then ln({0}) end"),
        ("log({int})", "case when {0} > 0 then log({0}) end"),
        ("log10({float})", "case when {0} > 0 then log10({0}) end"),
        ("log2({float})", "case when {0} > 0 then log2({0}) end"),
        ("asin({float})", "try(asin({0}))"),
        ("acos({float})", "try(acos({0}))"),
        "exp({float})",
        "sin({float})",
        "cos({float})",
        "tan({float})",
        "atan({float})",
        "atan2({float}, {small})",
        "radians({float})",
        "degrees({float})",
        "{int}::double",
        "{dec}::double",
        "try_cast({numeral} as double)",
        "epoch({time})",
        ("epoch({time} - {time})", "(epoch_us({0}) - epoch_us({1})) / 1e6"),
    ],
    "dec": [
        "{dec} + {dec}",
        "{dec} - {int}",
        "{dec} * {dec}",
        "{dec} * {int}",
        "- {dec}",
        ("{cents} % {cents}", "{0} % nullif({1}, 0)"),
        "abs({dec})",
        "round({dec}, {digits})",
        "round({dec})",
        "floor({dec})",
        "ceil({dec})",
        "trunc({dec})",
        "cast({dec} as decimal(38, 1))",
        "cast({int} as decimal(38, 2))",
        ("try_cast({float} as decimal(12, 3))", "try_cast({0} as decimal(12, 3))::decimal(38, 3)"),
        # Decimals of different scales are brought to the larger one.
        ("coalesce({cents}, e)", "coalesce({0}::decimal(38, 4), e)"),
    ],
    "cents": ["cast({numeral} as decimal(38, 2))", "cast({dec} as decimal(38, 2))", "{cents} + {cents}"],
    "text": [
        "{text} || {text}",
        "{text} || {int}",
        "concat({text}, {bool}, {dec})",
        "concat_ws({text}, {text}, {int})",
        "lower({text})",
        "upper({text})",
        "trim({text})",
        "trim({text}, {text})",
        "ltrim({text})",
        "rtrim({text}, {text})",
        "substr({text}, {small})",
        "substring({text}, {small}, {small})",
        "substring({text} from {small} for 2)",
        "left({text}, {small})",
        "right({text}, {small})",
        ("lpad({text}, {small}, {text})", "lpad({0}, {1}::int, {2})"),
        ("rpad({text}, {small}, {text})", "rpad({0}, {1}::int, {2})"),
        "replace({text}, {text}, {text})",
        "reverse({text})",
        "repeat({text}, {small})",
        "split_part({text}, {text}, {small})",
        "md5({text})",
        "sha256({text})",
        "to_base64(from_base64(md5({text})))",
        "regexp_extract({text}, {regex})",
        "regexp_extract({text}, '([a-z])([a-z])?', 2)",
        "regexp_replace({text}, {regex}, '<\\0>')",
        "regexp_replace({text}, '([A-C])', '\\1\\1', 'gi')",
        "{int}::varchar",
        "{dec}::varchar",
        "{float}::varchar",
        "dayname({time})",
        "monthname({time})",
        "strftime({time}, '%m-%d %H:%M:%S %a %b %j %I %p')",
        "({json} ->> {path})",
        "json_extract_string({json}, {path})",
        "{json}::varchar",
    ],
    "bool": [
        "{bool} and {bool}",
        "{bool} or {bool}",
        "not {bool}",
        "{bool} is {not} true",
        "{bool} is {not} false",
        "{int} {cmp} {float}",
        "{int} {cmp} {dec}",
        "{dec} {cmp} {dec}",
        "{dec} {cmp} {float}",
        "{int} {not} in (1, 2, null)",
        "{text} {not} in ('a', 'abc', '')",
        "{text} {not} like {like}",
        "{text} {not} ilike {like}",
        "{text} like {text}",
        "contains({text}, {text})",
        "starts_with({text}, {text})",
        "ends_with({text}, {text})",
        "regexp_matches({text}, {regex})",
        "regexp_full_match({text}, {regex})",
        "json_valid({text})",
        "{int}::boolean",
    ],
    "time": [
        "{time} + interval 1 {unit}",
        "{time} - interval '1 month 2 days 3 hours'",
        "{time} + interval '1 month 1 day 3 hours'",
        "{time} + interval '1 day -3 hours'",
        "{time} + {small} * interval 90 minute",
        "{time} + to_years({small}) + to_quarters(1)",
        "{time} + to_months({small}) - to_weeks(2)",
        "{time} + to_days({small}) + to_hours({small})",
        "{time} - to_minutes({small}) + to_seconds(5) + to_milliseconds(6) + to_microseconds(7)",
        "date_trunc('{unit}', {time})",
        "time_bucket(interval 15 minute, {time})",
        ("{time}::date", "{0}::date::timestamptz"),
        "to_timestamp({small} * 1000000.5)",
        ("epoch_ms({small} * 123456789)", "epoch_ms({0} * 123456789) at time zone 'UTC'"),
        ("strptime('2024/' || {small}, '%Y/%m')", "strptime('2024/' || {0}, '%Y/%m')::timestamptz"),
        (
            "try_strptime({text}, '%Y-%m-%d')",
            "case when regexp_matches({0}, '\\d\\d\\d\\d-') then try_strptime({0}, '%Y-%m-%d')::timestamptz end",
        ),
    ],
    "json": [
        "({json} -> {path})",
        "json_extract({json}, {path})",
        "to_json({text})",
        "json_object('a', {int}, 'o', {json}, 'b', {bool})",
    ],
}

AGGREGATES: list[Template] = [
    "count(*)",
    "count({text})",
    "count(distinct {text})",
    "count(distinct {dec}) + count(distinct {float}) filter (where {bool})",
    "count_if({bool})",
    "sum({small}) filter (where {bool})",
    "sum(d)",
    "avg({small})",
    "mean(e)",
    "min({text})",
    "epoch_us(max({time}))",
    "min({dec})",
    "max({float})",
    "bool_and({bool})",
    "bool_or({bool})",
    "stddev({small})",
    "stddev_samp(e)",
    "stddev_pop({small})",
    "variance({small})",
    "var_samp({small})",
    "var_pop(e)",
    "arg_min({text}, id)",
    "arg_max({dec}, id)",
    "min_by({int}, -id)",
    "max_by({bool}, -id)",
    (
        "100.0 * count(*) filter (where {bool}) / count({int})",
        "100.0 * count(*) filter (where {0}) / nullif(count({1}), 0)",
    ),
]

ORDERED_TYPES = ["int", "float", "cents", "text", "time", "bool"]
PLACEHOLDER = re.compile(r"\{([a-z_]+)\}")


@dataclass(frozen=True)
class Expression:
    kind: str
    ours: str
    duckdb: str
    operands: tuple["Expression", ...] = ()

    def with_parts(self) -> Iterator["Expression"]:
        """Every call in the expression, and last the whole."""
        for operand in self.operands:
            yield from operand.with_parts()
        if self.operands:
            yield self


def for_type(template: Template, kind: str) -> Template:
    assert isinstance(template, str)
    return template.replace("{T}", f"{{{kind}}}")


def templates_of(kind: str) -> list[Template]:
    generic = [for_type(template, kind) for template in FOR_ANY_TYPE if kind in ORDERED_TYPES]
    tests = [for_type(test, other) for test in TESTS_OF_ANY_TYPE for other in ORDERED_TYPES if kind == "bool"]
    return TEMPLATES.get(kind, []) + generic + tests


def leaf(random: Random, kind: str) -> Expression:
    if kind not in LITERALS or random.random() < 0.75:
        column = random.choice(COLUMNS[kind])
        return Expression(kind, column, column)
    text = random.choice(LITERALS[kind])
    # Every integer has 64 bits, and every decimal 38 digits.
    widths = {"int": "::bigint", "small": "::bigint", "dec": f"::decimal(38, {len(text.partition('.')[2])})"}
    return Expression(kind, f"({text})", f"({text}){widths.get(kind, '')}")


def fill(random: Random, kind: str, template: Template, depth: int) -> Expression:
    ours = template if isinstance(template, str) else template[0]
    our_parts, duckdb_parts, operands = [], [], []
    for name in PLACEHOLDER.findall(ours):
        word = random.choice(WORDS[name]) if name in WORDS else None
        operand = Expression(name, word, word) if word is not None else generate(random, name, depth - 1)
        our_parts.append(operand.ours)
        duckdb_parts.append(operand.duckdb)
        operands += [operand] if word is None else []
    numbered = PLACEHOLDER.sub("{}", ours)
    duckdb = (numbered if isinstance(template, str) else template[1]).format(*duckdb_parts)
    checked = {"float": "finite({})", "time": "in_range({})", "int": "({})::bigint"}.get(kind, "({})").format(duckdb)
    return Expression(kind, f"({numbered.format(*our_parts)})", checked, tuple(operands))


def generate(random: Random, kind: str, depth: int) -> Expression:
    templates = templates_of(kind)
    if depth == 0 or not templates or random.random() < 0.3:
        return leaf(random, kind)
    return fill(random, kind, random.choice(templates), depth)


def each_template(random: Random, depth: int) -> Iterator[Expression]:
    """One expression with each template at its top."""
    for kind in TEMPLATES:
        for template in templates_of(kind):
            yield fill(random, kind, template, depth)


def each_aggregate(random: Random) -> Iterator[Expression]:
    for template in AGGREGATES:
        yield fill(random, "aggregate", template, depth=1)
