//! `[numbering]`: the country and area code in which telephone numbers are interpreted.

use std::collections::BTreeSet;

use correlator::numbering::{self, Country, Plan};
use correlator::toml_file::Mistake;
use serde::Deserialize;
use toml::Spanned;

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Section {
    country: Option<Country>,
    area_code: Option<Spanned<String>>,
}

#[derive(Clone, Default)]
pub struct Numbering {
    /// The default plan: for elements that have no plan of their own, and for numbers in searches.
    pub plan: Option<Plan>,
    /// The country calling codes of all plans in use.
    calling_codes: BTreeSet<u16>,
    names: BTreeSet<String>,
}

impl Section {
    pub fn load(&self, text: &str) -> Result<Numbering, Mistake> {
        let mut numbering = Numbering::default();
        numbering.plan = numbering.add(self.country, self.area_code.as_ref(), text)?;
        Ok(numbering)
    }
}

impl Numbering {
    /// Adds and returns the plan of an element that sets `country` or `area_code`.
    pub(crate) fn add(
        &mut self,
        country: Option<Country>,
        area_code: Option<&Spanned<String>>,
        text: &str,
    ) -> Result<Option<Plan>, Mistake> {
        let plan = match area_code {
            None => country.map(Plan::new),
            Some(area_code) => {
                let country = country.or(self.plan.map(|plan| plan.country()));
                let country = country.ok_or_else(|| "`area_code` needs a `country`".to_owned());
                let plan =
                    country.and_then(|own| Plan::new(own).with_area_code(area_code.get_ref()));
                Some(plan.map_err(|message| Mistake::at(text, area_code.span(), message))?)
            }
        };
        self.calling_codes.extend(plan.map(|plan| plan.country().calling_code()));
        self.names.extend(plan.map(|plan| plan.to_string()));
        Ok(plan)
    }

    /// Names the plans in use, so that a change can be noticed. Empty if there are none.
    pub fn summary(&self) -> String {
        Vec::from_iter(self.names.iter().map(String::as_str)).join(", ")
    }

    /// The national forms of a number or prefix, if any element is in the number's country.
    pub fn national_forms(&self, e164: &str) -> Vec<String> {
        let forms = numbering::national_forms(e164);
        let own = forms.filter(|(code, _)| self.calling_codes.contains(code));
        own.into_iter().flat_map(|(_, forms)| forms).collect()
    }
}
