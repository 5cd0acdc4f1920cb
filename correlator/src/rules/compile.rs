//! Checks a rules file and resolves its names.

use std::fmt::Display;
use std::str::FromStr;

use em_codec::{AttributeId, Edition, EventType, Format};
use toml::Spanned;

use super::condition::{Guard, Party, Test};
use super::dictionary::Dictionary;
use super::file::{self, File, Names};
use super::sections::{Billing, Field, Kind, Requirement, Rule, Sections};
use crate::cdr::Key;
use crate::numbering::Pattern;
use crate::toml_file::Mistake;

type Result<T> = std::result::Result<T, Mistake>;

/// The sections are evaluated in this order, and each can test only the results of earlier
/// sections.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Stage {
    Kind,
    Category,
    Completeness,
    Billing,
}

pub(super) struct Compiler<'a> {
    text: &'a str,
    pub dictionary: Dictionary,
    /// The names that `kind` and `category` tests may use.
    kinds: Vec<String>,
    categories: Vec<String>,
}

impl<'a> Compiler<'a> {
    /// Reads the events and attributes that the file defines. `inherited` holds the rules that the
    /// file extends.
    pub fn new(text: &'a str, file: &File, inherited: &Sections) -> Result<Self> {
        let own_kinds = file.kind.iter().map(|kind| kind.name.get_ref().clone());
        let own_categories = file.category.iter().map(|category| category.name.get_ref().clone());
        let mut compiler = Self {
            text,
            dictionary: Dictionary::default(),
            kinds: inherited.kinds.iter().map(|rule| rule.name.clone()).chain(own_kinds).collect(),
            categories: (inherited.categories.iter().map(|rule| rule.name.clone()))
                .chain(own_categories)
                .collect(),
        };
        file.event.iter().try_for_each(|event| compiler.define_event(event))?;
        file.attribute.iter().try_for_each(|attribute| compiler.define_attribute(attribute))?;
        Ok(compiler)
    }

    pub fn sections(&self, file: &File) -> Result<Sections> {
        macro_rules! section {
            ($entries:expr, $stage:expr, $then:expr) => {
                ($entries.iter())
                    .map(|entry| {
                        let guard = Guard {
                            when: self.tests(entry.when.as_ref(), $stage)?,
                            unless: self.tests(entry.unless.as_ref(), $stage)?,
                        };
                        Ok(Rule { name: self.name(&entry.name)?, guard, then: $then(entry)? })
                    })
                    .collect::<Result<_>>()?
            };
        }
        let kind = |entry: &file::Kind| {
            Ok(Kind { name: entry.name.get_ref().as_str().into(), timers: entry.timers })
        };
        let mut fields: Vec<Field> = Vec::new();
        for entry in &file.field {
            if fields.iter().any(|field| field.name == *entry.name.get_ref()) {
                return Err(self
                    .mistake(&entry.name, format!("there are two fields called {}", entry.name)));
            }
            fields.push(self.field(entry)?);
        }
        Ok(Sections {
            kinds: section!(file.kind, Stage::Kind, kind),
            announcements: section!(file.announcement, Stage::Kind, |_| Ok(())),
            categories: section!(file.category, Stage::Category, |_| Ok(())),
            billing: section!(file.billable, Stage::Billing, |entry| self.billing(entry)),
            requirements: section!(file.require, Stage::Completeness, |entry| self
                .requirement(entry)),
            fields,
        })
    }

    pub fn mistake<T>(&self, at: &Spanned<T>, message: impl Into<String>) -> Mistake {
        Mistake::at(self.text, at.span(), message)
    }

    fn define_event(&mut self, event: &file::Event) -> Result<()> {
        let (name, event_type) = (self.name(&event.name)?, EventType(*event.number.get_ref()));
        let known_as = self.dictionary.name_in(event_type, Edition::PacketCable15);
        let is_taken = self.dictionary.event_type(&known_as).is_some();
        self.check_free(
            &event.number,
            event_type.is_interception(),
            is_taken.then_some(&*known_as),
        )?;
        if self.dictionary.event_type(&name).is_some() {
            return Err(
                self.mistake(&event.name, format!("there is already an event called {name}"))
            );
        }
        self.dictionary.events.push((event_type, name));
        Ok(())
    }

    fn define_attribute(&mut self, attribute: &file::Attribute) -> Result<()> {
        let (name, id) = (self.name(&attribute.name)?, AttributeId(*attribute.number.get_ref()));
        let known_as = self.dictionary.attribute_name(id);
        let is_taken = self.dictionary.attribute_id(&known_as).is_some();
        self.check_free(&attribute.number, id.is_interception(), is_taken.then_some(&*known_as))?;
        if self.dictionary.attribute_id(&name).is_some() {
            return Err(self
                .mistake(&attribute.name, format!("there is already an attribute called {name}")));
        }
        self.dictionary.attributes.push((id, name, attribute.format.into()));
        Ok(())
    }

    fn check_free<T: Display>(
        &self,
        number: &Spanned<T>,
        reserved: bool,
        owner: Option<&str>,
    ) -> Result<()> {
        let message = match owner {
            Some(owner) => format!("number {number} is already {owner}"),
            None if reserved => {
                format!("number {number} is kept for lawful interception, and is never stored")
            }
            None => return Ok(()),
        };
        Err(self.mistake(number, message))
    }

    /// Names become JSON keys, CSV headings and query parameters.
    fn name(&self, name: &Spanned<String>) -> Result<String> {
        let text = name.get_ref();
        let is_word =
            text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte));
        if is_word && (1..=64).contains(&text.len()) {
            return Ok(text.clone());
        }
        Err(self
            .mistake(name, format!("the name {text:?} must be 1 to 64 letters, digits, _ or -")))
    }

    fn billing(&self, entry: &file::Billable) -> Result<Billing> {
        match &entry.bill_to {
            Some(payer) if !entry.billable => {
                Err(self.mistake(payer, "`bill_to` is allowed only with `billable = true`"))
            }
            payer => Ok(Billing {
                billable: entry.billable,
                bill_to: payer.as_ref().map(|payer| *payer.get_ref()),
            }),
        }
    }

    fn requirement(&self, entry: &file::Require) -> Result<Requirement> {
        let count = entry.count.as_ref();
        match (&entry.events, &entry.pair, entry.flows) {
            (_, None, _) if entry.optional_start.is_some() => {
                Err(self.mistake(&entry.name, "`optional_start` is allowed only with `pair`"))
            }
            (Some(events), None, None) => Ok(Requirement::Events(
                self.events(events)?,
                count.map_or(1, |count| *count.get_ref()),
            )),
            _ if count.is_some() => {
                Err(self.mistake(&entry.name, "`count` is allowed only with `events`"))
            }
            (None, Some(pair), None) => match self.events(pair)?[..] {
                [start, stop] => {
                    let is_start_optional = entry.optional_start == Some(true);
                    Ok(Requirement::Pair { start, stop, is_start_optional })
                }
                _ => Err(self.mistake(pair, "`pair` takes two events: a start and its stop")),
            },
            (None, None, Some(state)) => Ok(Requirement::Flows(state)),
            _ => Err(self.mistake(&entry.name, "give exactly one of `events`, `pair` and `flows`")),
        }
    }

    fn field(&self, entry: &file::Field) -> Result<Field> {
        Ok(Field {
            name: self.name(&entry.name)?,
            attribute: self.attribute(entry.attribute.get_ref(), &entry.attribute)?,
            events: entry.events.as_ref().map_or(Ok(Vec::new()), |events| self.events(events))?,
            part: entry.part.clone(),
            pick: entry.pick,
        })
    }

    /// Compiles a condition. The cheap tests go first, since evaluation stops at the first test
    /// that fails.
    fn tests(&self, condition: Option<&file::Condition>, stage: Stage) -> Result<Vec<Test>> {
        let Some(c) = condition else { return Ok(Vec::new()) };
        let mut tests = Vec::new();
        macro_rules! test {
            ($given:expr, |$value:ident| $test:expr) => {
                if let Some($value) = &$given {
                    tests.push($test);
                }
            };
        }
        test!(c.edition, |list| Test::Edition(list.0.clone()));
        test!(c.answered, |wanted| Test::Answered(*wanted));
        test!(c.committed, |wanted| Test::Committed(*wanted));
        test!(c.kind, |names| Test::Kind(self.earlier(
            "kind",
            names,
            &self.kinds,
            stage > Stage::Kind
        )?));
        test!(c.category, |names| {
            Test::Category(self.earlier(
                "category",
                names,
                &self.categories,
                stage > Stage::Category,
            )?)
        });
        test!(c.element_type, |names| Test::ElementType(self.parse_each(names)?));
        test!(c.configuration, |list| Test::Configuration(list.0.clone()));
        test!(c.direction, |list| Test::Direction(list.0.clone()));
        test!(c.cause, |list| Test::Cause(list.0.clone()));
        test!(c.called_country, |list| Test::CalledCountry(list.0.clone()));
        test!(c.called_type, |list| Test::CalledType(list.0.clone()));
        test!(c.jurisdiction, |list| Test::Jurisdiction(list.0.clone()));
        test!(c.international, |wanted| Test::International(*wanted));
        test!(c.authorized, |wanted| Test::Authorized(*wanted));
        test!(c.impossible_duration, |wanted| match stage {
            Stage::Billing => Test::ImpossibleDuration(*wanted.get_ref()),
            _ => return Err(self.mistake(wanted, "only [[billable]] can test the duration")),
        });
        test!(c.has, |names| Test::Has(self.events(names)?));
        test!(c.lacks, |names| Test::Lacks(self.events(names)?));
        test!(c.element_id, |names| Test::ElementId(self.parse_each(names)?));
        test!(c.calling_number, |list| self.numbers(Party::Calling, list, false)?);
        test!(c.calling_prefix, |list| self.numbers(Party::Calling, list, true)?);
        test!(c.called_number, |list| self.numbers(Party::Called, list, false)?);
        test!(c.called_prefix, |list| self.numbers(Party::Called, list, true)?);
        test!(c.routing_number, |list| self.numbers(Party::Routing, list, false)?);
        test!(c.routing_prefix, |list| self.numbers(Party::Routing, list, true)?);
        test!(c.trunk_group, |list| {
            Test::TrunkGroup(list.0.iter().map(|n| Key::of_trunk_group(n).to_owned()).collect())
        });
        test!(c.service, |list| {
            Test::Attribute(
                Some(EventType::SERVICE_INSTANCE),
                AttributeId::SERVICE_NAME,
                list.0.clone(),
            )
        });
        test!(c.query_type, |values| {
            self.attribute_test(Some(EventType::DATABASE_QUERY), AttributeId::QUERY_TYPE, values)?
        });
        for (name, values) in &c.attribute {
            tests.push(self.attribute_test(None, self.attribute(name, values)?, values)?);
        }
        Ok(tests)
    }

    fn attribute_test(
        &self,
        within: Option<EventType>,
        id: AttributeId,
        values: &Names,
    ) -> Result<Test> {
        let Format::Code(codes) = self.dictionary.format(id) else {
            return Ok(Test::Attribute(within, id, values.get_ref().0.clone()));
        };
        let checked = self.each(values, |value| {
            let names: Vec<_> = codes.iter().map(|(_, name)| *name).collect();
            let is_code = value.parse::<u16>().is_ok() || names.contains(&value);
            is_code
                .then(|| value.to_owned())
                .ok_or_else(|| format!("{value:?} is not one of {}", names.join(", ")))
        });
        Ok(Test::Attribute(within, id, checked?))
    }

    fn earlier(
        &self,
        key: &str,
        names: &Names,
        known: &[String],
        is_decided: bool,
    ) -> Result<Vec<String>> {
        if !is_decided {
            return Err(self
                .mistake(names, format!("`{key}` is not decided yet when this rule is applied")));
        }
        self.each(names, |name| {
            let found = known.iter().find(|known| *known == name).cloned();
            found.ok_or_else(|| format!("no [[{key}]] is called {name:?}"))
        })
    }

    fn numbers(&self, party: Party, list: &Names, is_prefix: bool) -> Result<Test> {
        let patterns = self.each(list, |text| {
            let message =
                || format!("{text:?} is not a number: use digits, *, #, and X for any digit");
            Pattern::new(text, is_prefix).ok_or_else(message)
        });
        Ok(Test::Number(party, patterns?))
    }

    fn events(&self, names: &Names) -> Result<Vec<EventType>> {
        self.each(names, |name| {
            let message = || {
                format!("unknown event {name:?}: check its spelling, or define it with [[event]]")
            };
            self.dictionary.event_type(name).ok_or_else(message)
        })
    }

    fn attribute<T>(&self, name: &str, at: &Spanned<T>) -> Result<AttributeId> {
        let message = || {
            format!(
                "unknown attribute {name:?}: check its spelling, or define it with [[attribute]]"
            )
        };
        self.dictionary.attribute_id(name).ok_or_else(|| self.mistake(at, message()))
    }

    fn parse_each<T: FromStr<Err: Display>>(&self, names: &Names) -> Result<Vec<T>> {
        self.each(names, |name| name.parse().map_err(|error: T::Err| error.to_string()))
    }

    fn each<T>(
        &self,
        names: &Names,
        read: impl Fn(&str) -> std::result::Result<T, String>,
    ) -> Result<Vec<T>> {
        let one = |name: &String| {
            read(name).map_err(|message| {
                // A list may run over many lines, so look for the item within it.
                let span = names.span();
                let within =
                    self.text.get(span.clone()).and_then(|list| list.find(&format!("{name:?}")));
                Mistake::at(self.text, span.start + within.unwrap_or(0)..span.end, message)
            })
        };
        names.get_ref().0.iter().map(one).collect()
    }
}
