//! Reads AVPs in place (RFC 6733 clause 4).

use em_codec::Reader;

use super::builder::Builder;
use super::code::{Code, Format, MANDATORY_FLAG, VENDOR_FLAG};
use super::outcome::{Fault, Outcome};

/// Rx nests three deep.
const MAX_DEPTH: usize = 8;

/// The maximum length of a name in bytes. A PostgreSQL index entry is limited to about 2,700 bytes.
const MAX_NAME_LEN: usize = 512;

/// One attribute-value pair (AVP).
#[derive(Clone, Copy, Debug)]
pub struct Avp<'a> {
    /// The AVP's code and vendor.
    pub code: Code,
    /// The AVP's value, without padding.
    pub data: &'a [u8],
    flags: u8,
}

/// The AVPs of a message or of a group. Iteration ends at the first truncated AVP.
#[derive(Clone, Copy, Debug)]
pub struct Avps<'a>(Reader<'a>);

impl<'a> Avp<'a> {
    /// The value of an Unsigned32 or an Enumerated.
    pub fn number(&self) -> Result<u32, Fault> {
        let wrong = |_| self.fault(Outcome::INVALID_AVP_LENGTH, "must have four bytes");
        self.data.try_into().map(u32::from_be_bytes).map_err(wrong)
    }

    /// The value as a name that is safe to store and display: short, printable and not empty.
    pub fn name(&self) -> Result<&'a str, Fault> {
        let is_name = |text: &&str| {
            (1..=MAX_NAME_LEN).contains(&text.len()) && !text.contains(char::is_control)
        };
        let name = str::from_utf8(self.data).ok().filter(is_name);
        name.ok_or_else(|| self.invalid("must be 1 to 512 bytes of printable text"))
    }

    /// The value of an OctetString as text, with whatever is not text escaped.
    pub fn label(&self) -> Result<String, Fault> {
        // Programs written in C may send the NUL that ends their string.
        match self.data.strip_suffix(b"\0").unwrap_or(self.data) {
            bytes if bytes.len() <= MAX_NAME_LEN => Ok(em_codec::escape(bytes).into_owned()),
            _ => Err(self.invalid("is longer than 512 bytes")),
        }
    }

    /// The members of a Grouped.
    pub fn members(&self) -> Avps<'a> {
        Avps::new(self.data)
    }

    /// A DIAMETER_INVALID_AVP_VALUE error for this AVP. Its message is the AVP's name followed by
    /// `why`.
    pub fn invalid(&self, why: &str) -> Fault {
        self.fault(Outcome::INVALID_AVP_VALUE, why)
    }

    pub(crate) fn fault(&self, outcome: Outcome, why: &str) -> Fault {
        // An answer must fit the limit on messages, whatever the request held.
        let data = if self.data.len() <= 1024 { self.data } else { &[] };
        let mut failed = Builder::default();
        Self { data, ..*self }.copy_to(&mut failed);
        Fault::new(outcome, format!("{} {why}", self.code)).with_failed_avp(failed)
    }

    pub(super) fn copy_to(&self, out: &mut Builder) {
        out.flagged(self.code, self.flags, |out| out.extend(self.data));
    }

    /// The content of Failed-AVP for an AVP that is missing or unreadable (RFC 6733 clause 7.5).
    fn placeholder(code: Code, flags: u8) -> Self {
        Self { code, flags, data: if code.format() == Format::Number { &[0; 4] } else { &[] } }
    }
}

impl<'a> Avps<'a> {
    pub(super) fn new(bytes: &'a [u8]) -> Self {
        Self(Reader::new(bytes))
    }

    /// The first AVP with this code.
    pub fn get(mut self, code: Code) -> Option<Avp<'a>> {
        self.find(|avp| avp.code == code)
    }

    /// All the AVPs with this code.
    pub fn every(self, code: Code) -> impl Iterator<Item = Avp<'a>> {
        self.filter(move |avp| avp.code == code)
    }

    /// The AVP with this code, if present. More than one occurrence is an error.
    pub fn optional(self, code: Code) -> Result<Option<Avp<'a>>, Fault> {
        let mut found = self.every(code);
        match (found.next(), found.next()) {
            (_, Some(second)) => Err(second.fault(Outcome::AVP_TOO_OFTEN, "may occur only once")),
            (first, None) => Ok(first),
        }
    }

    /// The AVP with this code, which must occur exactly once.
    pub fn required(self, code: Code) -> Result<Avp<'a>, Fault> {
        self.optional(code)?.ok_or_else(|| Self::missing(code, Outcome::MISSING_AVP))
    }

    /// Like [`Self::optional`], but returns the AVP's value as a number.
    pub fn number(self, code: Code) -> Result<Option<u32>, Fault> {
        self.optional(code)?.map(|avp| avp.number()).transpose()
    }

    /// Like [`Self::optional`], but returns the AVP's value as text. Empty text counts as absent.
    pub fn label(self, code: Code) -> Result<Option<String>, Fault> {
        let label = self.optional(code)?.map(|avp| avp.label()).transpose()?;
        Ok(label.filter(|text| !text.is_empty()))
    }

    pub(crate) fn missing(code: Code, outcome: Outcome) -> Fault {
        let flags = if code.is_mandatory() { MANDATORY_FLAG } else { 0 };
        Avp::placeholder(code, flags).fault(outcome, "is missing")
    }

    /// Checks lengths, nesting and M bits, down through the groups that are known.
    pub(super) fn check(mut self, depth: usize) -> Result<(), Fault> {
        while !self.0.is_empty() {
            let mut header = self.0;
            let Some(avp) = self.next() else {
                let (code, flags, _) =
                    read_header(&mut header).unwrap_or((Code { number: 0, vendor: 0 }, 0, 0));
                let why = "has a length that does not fit";
                return Err(Avp::placeholder(code, flags).fault(Outcome::INVALID_AVP_LENGTH, why));
            };
            if avp.flags & MANDATORY_FLAG != 0 && !avp.code.is_standard() {
                return Err(avp.fault(Outcome::AVP_UNSUPPORTED, "is unknown, and has the M bit"));
            }
            match avp.code.format() {
                Format::Group if depth == MAX_DEPTH => {
                    return Err(avp.invalid("is nested more than 8 deep"));
                }
                Format::Group => avp.members().check(depth + 1)?,
                Format::Number => drop(avp.number()?),
                Format::Octets => {}
            }
        }
        Ok(())
    }
}

impl<'a> Iterator for Avps<'a> {
    type Item = Avp<'a>;

    fn next(&mut self) -> Option<Avp<'a>> {
        let mut reader = self.0;
        let (code, flags, length) = read_header(&mut reader)?;
        let header_len = self.0.rest().len() - reader.rest().len();
        let data = reader.take(length.checked_sub(header_len)?)?;
        // Some senders leave out the last member's padding.
        reader.take((length.next_multiple_of(4) - length).min(reader.rest().len()))?;
        self.0 = reader;
        Some(Avp { code, data, flags })
    }
}

fn read_header(reader: &mut Reader<'_>) -> Option<(Code, u8, usize)> {
    let (number, [flags, a, b, c]) = (reader.u32()?, reader.array()?);
    let vendor = if flags & VENDOR_FLAG == 0 { 0 } else { reader.u32()? };
    Some((Code { number, vendor }, flags, u32::from_be_bytes([0, a, b, c]) as usize))
}
