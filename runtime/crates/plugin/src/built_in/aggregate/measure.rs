//! Turns a call of an aggregate function into a measure, which is what the state keeps, and a reading of that.

use streamhost_data::Type;
use streamhost_expr::{Columns, Expr};

use super::distinct::DistinctValues;
use super::histogram::Histogram;
use super::moments::{Moments, Spread};
use super::sketch::Sketch;
use super::tallies::{NewTallies, new_tallies};
use super::tally::{ByArgument, ByStamp, Count, DecimalSum, Extreme, FloatSum, IntegerSum, Reading};
use crate::built_in::filter::Filter;
use crate::built_in::json_as_text;

/// What one tally of the state is fed with.
pub struct Measure {
    pub new_tallies: NewTallies,
    pub arguments: Vec<Expr>,
    pub filter: Option<Filter>,
    pub counts_distinct: bool,
    /// All that the tally's meaning depends on, and nothing else. The state's layout is made of these.
    pub meaning: String,
    /// The first output column that reads the measure, for messages.
    pub column: String,
}

#[derive(Clone, Copy)]
pub enum Function {
    Count,
    CountDistinct,
    ApproxDistinct,
    Sum,
    Mean,
    Min,
    Max,
    First,
    Last,
    ArgMin,
    ArgMax,
    Percentile(f64),
    Spread(Spread),
}

pub struct Argument {
    pub expression: Expr,
    pub ty: Type,
    /// The column's name in quotes, or the expression.
    pub text: String,
}

/// A call, in either form of the settings.
pub struct AggregateCall {
    pub function: Function,
    pub arguments: Vec<Argument>,
    pub filter: Option<Filter>,
}

pub struct PlannedCall {
    pub measure: Measure,
    pub reading: Reading,
    pub ty: Type,
}

/// The first argument is of this type, and the function needs a number.
pub struct NotANumber(pub Type);

/// What a function keeps, by the name that layouts have for it.
struct Kept {
    name: &'static str,
    new_tallies: NewTallies,
    result_type: Type,
}

impl Function {
    fn kept(self, input: Type) -> Result<Kept, NotANumber> {
        let kept =
            |name: &'static str, new_tallies: NewTallies, result_type: Type| Kept { name, new_tallies, result_type };
        let sum_type = |ty: Type| if matches!(self, Self::Mean) { Type::Float } else { ty };
        Ok(match (self, input) {
            (Self::Count, _) => kept("count", new_tallies::<Count>, Type::Integer),
            (Self::CountDistinct, _) => kept("distinct", new_tallies::<DistinctValues>, Type::Integer),
            (Self::ApproxDistinct, _) => kept("approx_distinct", new_tallies::<Sketch>, Type::Integer),
            (Self::Min, _) => kept("min", new_tallies::<Extreme<false>>, input),
            (Self::Max, _) => kept("max", new_tallies::<Extreme<true>>, input),
            (Self::First, _) => kept("first", new_tallies::<ByStamp<false>>, input),
            (Self::Last, _) => kept("last", new_tallies::<ByStamp<true>>, input),
            (Self::ArgMin, _) => kept("arg_min", new_tallies::<ByArgument<false>>, input),
            (Self::ArgMax, _) => kept("arg_max", new_tallies::<ByArgument<true>>, input),
            (Self::Sum | Self::Mean, Type::Integer | Type::Boolean) => {
                kept("sum", new_tallies::<IntegerSum>, sum_type(Type::Integer))
            }
            (_, _) if !input.is_number() => return Err(NotANumber(input)),
            (Self::Sum | Self::Mean, Type::Float) => kept("sum", new_tallies::<FloatSum>, Type::Float),
            (Self::Sum | Self::Mean, _) => kept("sum", new_tallies::<DecimalSum>, sum_type(input)),
            (Self::Percentile(_), _) => kept("approx_percentile", new_tallies::<Histogram>, Type::Float),
            (Self::Spread(_), _) => kept("moments", new_tallies::<Moments>, Type::Float),
        })
    }

    fn reading(self, input: Type) -> Reading {
        match (self, input) {
            (Self::Mean, Type::Decimal { scale }) => Reading::Mean { scale },
            (Self::Mean, _) => Reading::Mean { scale: 0 },
            (Self::Percentile(percent), _) => Reading::Percentile(percent),
            (Self::Spread(spread), _) => Reading::Spread(spread),
            _ => Reading::Plain,
        }
    }
}

impl AggregateCall {
    /// `column` is the output column that the call is for.
    pub fn plan(self, column: &str, columns: &mut Columns) -> Result<PlannedCall, NotANumber> {
        let Self { function, arguments, filter } = self;
        let input = arguments.first().map_or(Type::Integer, |argument| argument.ty);
        let Kept { name, new_tallies, result_type } = function.kept(input)?;
        let of: String =
            arguments.iter().map(|argument| format!(" of {} {}", json_as_text(argument.ty), argument.text)).collect();
        let only = filter.as_ref().map(|filter| format!(" where {}", filter.meaning)).unwrap_or_default();

        let mut arguments: Vec<_> = arguments.into_iter().map(|argument| argument.expression).collect();
        match function {
            Function::First | Function::Last => {
                let stamp = ["@time", "@partition", "@offset"].into_iter().filter_map(|name| columns.find(name).ok());
                arguments.extend(stamp.map(Expr::input));
            }
            Function::Percentile(_) | Function::Spread(_) => {
                arguments = arguments
                    .into_iter()
                    .map(Expr::into_float)
                    .collect::<Result<_, _>>()
                    .map_err(|_| NotANumber(input))?;
            }
            _ => {}
        }
        let counts_distinct = matches!(function, Function::CountDistinct);
        let meaning = format!("{name}{of}{only}");
        let measure = Measure { new_tallies, arguments, filter, counts_distinct, meaning, column: column.into() };
        Ok(PlannedCall { measure, reading: function.reading(input), ty: result_type })
    }
}
