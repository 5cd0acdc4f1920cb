//! Generates a command-line flag for each parameter of a CDR filter.

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Arg, ArgMatches, Args, Command, FromArgMatches, value_parser};
use config::filter::{PARAMETERS, Parameter};
use correlator::Time;
use correlator::cdr::FieldType;

/// The parameters that were given, as query parameters for the API.
pub(super) struct FilterArgs(pub Vec<(&'static str, String)>);

fn flag(parameter: &Parameter) -> Arg {
    let arg = Arg::new(parameter.name)
        .long(parameter.name.replace('_', "-"))
        .aliases(parameter.name.strip_suffix("_number"))
        .help(parameter.description().replace('`', ""))
        .help_heading("Filters");
    match parameter.field_type() {
        FieldType::Boolean => arg
            .value_name("BOOL")
            .num_args(0..=1)
            .require_equals(true)
            .default_missing_value("true")
            .value_parser(PossibleValuesParser::new(["true", "false"]))
            .hide_possible_values(true),
        FieldType::Word(words) => {
            arg.value_name("WORD").value_parser(PossibleValuesParser::new(words))
        }
        FieldType::Time => {
            arg.value_name("TIME").value_parser(|text: &str| text.parse::<Time>().map(to_text))
        }
        FieldType::Integer | FieldType::Cause | FieldType::Priority => {
            arg.value_name("N").value_parser(value_parser!(i64).map(to_text))
        }
        FieldType::Telephone => arg.value_name("NUMBER"),
        _ => arg.value_name("TEXT"),
    }
}

fn to_text(value: impl ToString) -> String {
    value.to_string()
}

impl Args for FilterArgs {
    fn augment_args(command: Command) -> Command {
        command.args(PARAMETERS.iter().map(flag))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for FilterArgs {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let given = |parameter: &Parameter| {
            Some((parameter.name, matches.get_one::<String>(parameter.name)?.clone()))
        };
        Ok(Self(PARAMETERS.iter().filter_map(given).collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|given| *self = given)
    }
}
