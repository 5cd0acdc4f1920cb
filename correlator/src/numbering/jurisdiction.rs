//! Which borders a call crosses.

use super::kinds::{Jurisdiction, NumberType};
use super::us_states::state_of;
use super::{Country, Number};

/// `jip` is the Jurisdiction Information Parameter: the area code and exchange of the caller's
/// switch, which stands in for a calling number that shows no state.
pub(crate) fn jurisdiction(
    calling: Option<&Number>,
    called: &Number,
    jip: Option<&str>,
) -> Option<Jurisdiction> {
    called.e164()?;
    if called.is_abroad || calling.is_some_and(Number::is_abroad) {
        return Some(Jurisdiction::International);
    }
    let home = called.home.or_else(|| calling?.country)?;
    let is_shared = called.number_type == Some(NumberType::TollFree)
        && called.country.is_some_and(|country| country.calling_code() == home.calling_code());
    if !is_shared && called.country.is_none_or(|country| !country.is_same_nation(home)) {
        return Some(Jurisdiction::International);
    }
    if !Country::is_in_united_states(home) {
        return Some(Jurisdiction::National);
    }
    let state = |number: &Number| state_of(number.e164()?.strip_prefix("+1")?);
    let from = calling.and_then(state).or_else(|| state_of(jip?));
    Some(match from.zip(state(called)) {
        Some((from, to)) if from == to => Jurisdiction::Intrastate,
        Some(_) => Jurisdiction::Interstate,
        None => Jurisdiction::Indeterminate,
    })
}
