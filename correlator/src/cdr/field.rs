//! The types, roles and search keys of fields, for the code that stores, searches and exports
//! records.

use std::borrow::Cow;
use std::sync::Arc;

use em_codec::{Bcid, TerminationCause, TrunkGroup};

use super::parts::{BillTo, Direction, Element, Status};
use crate::numbering::jurisdiction::Jurisdiction;
use crate::numbering::{Country, number_key};
use crate::time::Time;

/// What a field holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FieldType {
    /// Any text.
    Text,
    /// One of the listed enumeration values.
    Word(&'static [&'static str]),
    /// A telephone number as it was reported.
    Telephone,
    /// A telephone number in its E.164 form.
    E164,
    /// An ISO 3166-1 alpha-2 code.
    Country,
    /// An IP address, or else a user's ID.
    Subscriber,
    /// A Billing Correlation ID.
    Bcid,
    /// True or false.
    Boolean,
    /// A whole number.
    Integer,
    /// A priority, from 0 to 255.
    Priority,
    /// An instant.
    Time,
    /// An object, which is searched by its `number`.
    TrunkGroup,
    /// An object, which is searched by its `code`.
    Cause,
    /// An object with a `prefix` and a `domain`.
    Feid,
    /// A list, which is searched by any `id` in it.
    Elements,
    /// Another list or object.
    Json,
}

impl FieldType {
    /// The members that an object of this type always has.
    pub fn members(self) -> &'static [(&'static str, Self)] {
        match self {
            Self::TrunkGroup => &[("type", Self::Integer), ("number", Self::Text)],
            Self::Cause => {
                &[("source", Self::Integer), ("code", Self::Integer), ("name", Self::Text)]
            }
            Self::Feid => &[("prefix", Self::Text), ("domain", Self::Text)],
            _ => &[],
        }
    }
}

/// What a change in a field means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// The field describes the revision and not the call, so a change does not cause a new
    /// revision.
    Bookkeeping,
    /// No bill depends on the field.
    Detail,
    /// A bill may depend on the field.
    Billing,
    /// Like `Billing`, but format 1 left the field null where only the call's other half had a
    /// value.
    Route,
}

/// How a filter compares a record's key with the filter's value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Comparison {
    /// The key equals the value, or is a list that contains the value.
    Is,
    /// The key starts with the value.
    StartsWith,
    /// The key is the value or more.
    AtLeast,
    /// The key is the value or less.
    AtMost,
    /// The key is less than the value.
    Below,
}

/// A value by which a record is searched. The variants are the types that a database stores.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "each is named for its type")]
pub enum Key<'a> {
    Null,
    Text(Cow<'a, str>),
    Texts(Vec<String>),
    Bytes(&'a [u8]),
    Boolean(bool),
    SmallInteger(i32),
    Integer(i64),
    Time(Time),
}

impl<'a> Key<'a> {
    /// Normalizes a trunk group's number. Some elements send trunk group 42 as `0042`, and others
    /// pad it with spaces.
    pub fn of_trunk_group(number: &str) -> &str {
        number.trim().trim_start_matches('0')
    }

    /// Makes a field's key. The key of a telephone number is its digits.
    pub(super) fn new(field_type: FieldType, value: &'a impl ToKey) -> Self {
        match value.to_key() {
            Self::Text(Cow::Borrowed(number)) if field_type == FieldType::Telephone => {
                Self::Text(number_key(number))
            }
            key => key,
        }
    }
}

pub(super) trait ToKey {
    fn to_key(&self) -> Key<'_>;
}

impl<T: ToKey> ToKey for Option<T> {
    fn to_key(&self) -> Key<'_> {
        self.as_ref().map_or(Key::Null, T::to_key)
    }
}

macro_rules! keys {
    ($($($type:ty),+ => |$value:ident| $key:expr;)*) => {$($(
        impl ToKey for $type {
            fn to_key(&self) -> Key<'_> {
                let $value = self;
                $key
            }
        }
    )+)*};
}

keys! {
    String, Arc<str> => |text| Key::Text(Cow::Borrowed(text));
    Status, Direction, BillTo, Jurisdiction => |word| Key::Text(word.as_str().into());
    Country => |country| Key::Text(country.to_string().into());
    Bcid => |bcid| Key::Bytes(bcid.as_bytes());
    bool => |yes| Key::Boolean(*yes);
    u8 => |number| Key::SmallInteger((*number).into());
    u32 => |number| Key::Integer(i64::from(*number));
    i64 => |number| Key::Integer(*number);
    Time => |time| Key::Time(*time);
    TrunkGroup => |group| Key::Text(Key::of_trunk_group(&group.number).into());
    TerminationCause => |cause| Key::Integer(cause.code.into());
    Vec<Element> => |all| Key::Texts(all.iter().map(|one| one.id.as_typed().text().into_owned()).collect());
}
