//! The table `number_aliases`: reported digits that a search could not derive from their E.164 form,
//! each with the latest week in which it occurred.

use std::collections::BTreeSet;

use correlator::numbering::{international_forms, national_forms};
use correlator::{Cdr, number_key};

use crate::error::Result;
use crate::types::{Connection, Day};

/// Pairs of an E.164 form and reported digits.
#[derive(Default)]
pub(crate) struct Aliases(BTreeSet<(String, String)>);

impl Aliases {
    pub fn add(&mut self, cdr: &Cdr) {
        let numbers = [
            (&cdr.calling_number, &cdr.calling_e164),
            (&cdr.called_number, &cdr.called_e164),
            (&cdr.charge_number, &cdr.charge_e164),
        ];
        for (reported, e164) in numbers {
            let (Some(reported), Some(e164)) = (reported, e164) else { continue };
            let digits = number_key(reported);
            // With an Intl_Code, a number in national form belongs to another country.
            let may_be_foreign = cdr.intl_code.is_some() && cdr.called_e164.as_ref() == Some(e164);
            let national = national_forms(e164).filter(|_| !may_be_foreign);
            let is_usual = national
                .is_some_and(|(_, forms)| forms.iter().any(|form| *form == digits))
                || international_forms(e164).iter().any(|form| *form == digits);
            if !is_usual {
                self.0.insert((e164.clone(), digits.into_owned()));
            }
        }
    }

    /// `week` is the key of the records' partition.
    pub async fn write(self, connection: &mut Connection, week: Day) -> Result<()> {
        if self.0.is_empty() {
            return Ok(());
        }
        let (e164s, digits): (Vec<_>, Vec<_>) = self.0.into_iter().unzip();
        let query = sqlx::query(
            "INSERT INTO number_aliases SELECT alias.*, written FROM unnest($1::text[], $2::text[]) AS alias, cdr_weeks WHERE week = $3
             ON CONFLICT (e164, digits) DO UPDATE SET week = excluded.week
             WHERE number_aliases.week < excluded.week",
        );
        query.bind(e164s).bind(digits).bind(week).execute(connection).await?;
        Ok(())
    }
}
