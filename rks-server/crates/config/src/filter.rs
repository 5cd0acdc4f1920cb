//! Filters, which select the calls for a search, a stream, a consumer or an export profile.
//!
//! The parameters come from the CDR's table of fields.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::LazyLock;

use correlator::cdr::{Comparison, FIELDS, Field, FieldType};
use correlator::numbering::Country;
use correlator::{Time, number_key};
use em_codec::Bcid;
use serde::de::{self, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::{Value, json};
use utoipa::openapi::path::{self, ParameterIn};
use utoipa::openapi::{RefOr, Schema};

/// Far longer than any number, name or identifier that an event can carry.
const MAX_TEXT_LEN: usize = 1024;

/// One condition that a filter can have.
pub struct Parameter {
    pub name: &'static str,
    /// `None` for the parameter `number`, which matches any of a call's telephone numbers.
    pub field: Option<&'static Field>,
    pub comparison: Comparison,
}

pub static PARAMETERS: LazyLock<Vec<Parameter>> = LazyLock::new(|| {
    let of_fields = FIELDS.iter().flat_map(|field| {
        let filters = field.search.iter().flat_map(|search| search.filters);
        filters.map(|&(name, comparison)| Parameter { name, field: Some(field), comparison })
    });
    let number = Parameter { name: "number", field: None, comparison: Comparison::Is };
    [number].into_iter().chain(of_fields).collect()
});

static NAMES: LazyLock<Vec<&str>> =
    LazyLock::new(|| PARAMETERS.iter().map(|parameter| parameter.name).collect());

#[derive(Clone, PartialEq, Serialize)]
#[serde(untagged)]
pub enum Operand {
    Text(String),
    Integer(i64),
    Boolean(bool),
    Time(Time),
}

/// A set of conditions, all of which a call must meet.
#[derive(Clone, Default, PartialEq)]
pub struct Filter(BTreeMap<&'static str, Operand>);

impl Filter {
    /// Adds a condition, unless `value` is `None`.
    #[must_use]
    pub fn with(mut self, name: &'static str, value: Option<impl Into<Operand>>) -> Self {
        debug_assert!(NAMES.contains(&name), "there is no parameter {name}");
        self.0.extend(value.map(|value| (name, value.into())));
        self
    }

    pub fn conditions(&self) -> impl Iterator<Item = (&'static Parameter, &Operand)> {
        PARAMETERS.iter().filter_map(|parameter| Some((parameter, self.0.get(parameter.name)?)))
    }

    /// The earliest start time of a call that the filter can match.
    pub fn earliest(&self) -> Option<Time> {
        if let Operand::Time(time) = self.0.get("from")? { Some(*time) } else { None }
    }

    /// Refuses a value that would match every call by mistake, or that cannot match any call.
    pub fn check(&self) -> Result<(), &'static str> {
        for (parameter, operand) in self.conditions() {
            let Operand::Text(text) = operand else { continue };
            let has_no_digit = || number_key(text.trim_end_matches('*')).is_empty() && text != "*";
            if parameter.field_type() == FieldType::Telephone && has_no_digit() {
                return Err("a number or prefix has no digit");
            }
            if text.is_empty() || text.contains(char::is_control) {
                return Err("a value of the filter is empty, or contains a control character");
            }
            if text.len() > MAX_TEXT_LEN {
                return Err("a value of the filter is longer than 1,024 bytes");
            }
        }
        Ok(())
    }
}

impl Parameter {
    pub fn field_type(&self) -> FieldType {
        self.field.map_or(FieldType::Telephone, |field| field.field_type)
    }

    pub fn description(&self) -> String {
        let Some(Field { name, field_type, .. }) = self.field else {
            return "Only calls from, to or charged to this number, in any format. \
                    End the number with `*` to match a prefix"
                .to_owned();
        };
        let test = match (self.comparison, field_type) {
            (Comparison::StartsWith, _) => "starts with this prefix",
            (Comparison::AtLeast, FieldType::Time) => "is at or after this time",
            (Comparison::AtLeast, _) => "is at least this value",
            (Comparison::AtMost, _) => "is at most this value",
            (Comparison::Below, _) => "is before this time",
            (_, FieldType::Elements) => "include this Element_ID",
            (_, FieldType::Cause) => "has this code",
            (_, FieldType::TrunkGroup) => "has this number",
            _ => "has this value",
        };
        format!("Only calls whose `{name}` {test}")
    }

    fn schema(&self) -> Value {
        match self.field_type() {
            FieldType::Boolean => json!({"type": "boolean"}),
            FieldType::Integer | FieldType::Cause => json!({"type": "integer", "format": "int64"}),
            FieldType::Priority => json!({"type": "integer", "minimum": 0, "maximum": 255}),
            FieldType::Time => json!({"type": "string", "format": "date-time"}),
            FieldType::Word(words) => json!({"type": "string", "enum": words}),
            FieldType::Bcid => {
                json!({"type": "string", "pattern": "^[0-9a-fA-F]{32}([0-9a-fA-F]{16})?$"})
            }
            FieldType::Country => json!({"type": "string", "pattern": "^[A-Za-z]{2}$"}),
            _ => json!({"type": "string"}),
        }
    }

    fn read<'de, A: MapAccess<'de>>(&self, map: &mut A) -> Result<Option<Operand>, A::Error> {
        fn next<'de, T: Deserialize<'de>, A: MapAccess<'de>>(
            map: &mut A,
            convert: fn(T) -> Operand,
        ) -> Result<Option<Operand>, A::Error> {
            Ok(map.next_value::<Option<T>>()?.map(convert))
        }
        match self.field_type() {
            FieldType::Boolean => next(map, Operand::Boolean),
            FieldType::Integer | FieldType::Cause => next(map, Operand::Integer),
            FieldType::Priority => next(map, |level: u8| Operand::Integer(level.into())),
            FieldType::Time => next(map, Operand::Time),
            FieldType::Bcid => next(map, |bcid: Bcid| Operand::Text(bcid.to_string())),
            FieldType::Country => next(map, |country: Country| Operand::Text(country.to_string())),
            FieldType::Word(words) => Ok(map.next_value_seed(Word(words))?.map(Operand::from)),
            _ => next(map, Operand::Text),
        }
    }
}

/// Deserializes one of a fixed set of words, or null.
struct Word(&'static [&'static str]);

impl<'de> de::DeserializeSeed<'de> for Word {
    type Value = Option<String>;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Self::Value, D::Error> {
        match Option::<String>::deserialize(deserializer)? {
            Some(word) if !self.0.contains(&&*word) => {
                Err(de::Error::unknown_variant(&word, self.0))
            }
            word => Ok(word),
        }
    }
}

macro_rules! operand_from {
    ($($type:ty => $variant:ident),*) => {$(
        impl From<$type> for Operand {
            fn from(value: $type) -> Self {
                Self::$variant(value.into())
            }
        }
    )*};
}

operand_from!(String => Text, &str => Text, i64 => Integer, bool => Boolean, Time => Time);

/// Writes null for each parameter that the filter does not use.
impl Serialize for Filter {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(NAMES.iter().map(|name| (name, self.0.get(name))))
    }
}

impl<'de> Deserialize<'de> for Filter {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self::default())
    }
}

impl<'de> Visitor<'de> for Filter {
    type Value = Self;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("a filter")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(name) = map.next_key::<String>()? {
            let known = PARAMETERS.iter().find(|parameter| parameter.name == name);
            let parameter = known.ok_or_else(|| de::Error::unknown_field(&name, &NAMES))?;
            if let Some(operand) = parameter.read(&mut map)?
                && self.0.insert(parameter.name, operand).is_some()
            {
                return Err(de::Error::duplicate_field(parameter.name));
            }
        }
        Ok(self)
    }
}

/// No input can cause the panic: the documents depend only on the table of fields, and are tested.
fn from_json<T: de::DeserializeOwned>(document: Value) -> T {
    serde_json::from_value(document).expect("a filter's description is valid OpenAPI")
}

impl utoipa::IntoParams for Filter {
    fn into_params(_: impl Fn() -> Option<ParameterIn>) -> Vec<path::Parameter> {
        let describe = |parameter: &Parameter| {
            let (name, description) = (parameter.name, parameter.description());
            from_json(json!({"name": name, "in": "query", "required": false,
                             "description": description, "schema": parameter.schema()}))
        };
        PARAMETERS.iter().map(describe).collect()
    }
}

impl utoipa::PartialSchema for Filter {
    fn schema() -> RefOr<Schema> {
        let property = |parameter: &Parameter| {
            let (either, description) =
                (json!([{"type": "null"}, parameter.schema()]), parameter.description());
            (parameter.name.to_owned(), json!({"oneOf": either, "description": description}))
        };
        let properties: serde_json::Map<_, _> = PARAMETERS.iter().map(property).collect();
        from_json(json!({"type": "object",
            "description": "Conditions on calls. A call matches if it meets every condition.",
                         "properties": properties, "additionalProperties": false}))
    }
}

impl utoipa::ToSchema for Filter {
    fn name() -> Cow<'static, str> {
        "Filter".into()
    }
}
