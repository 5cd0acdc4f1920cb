//! `[[export]]`: the contents and the destination of the batch files for billing.

mod layout;
mod profile;
mod rounding;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use correlator::Period;
use correlator::toml_file::Mistake;
use jiff::tz::TimeZone;
use serde::Deserialize;
use toml::Spanned;
use ureq::http::Uri;

pub use self::layout::{Column, Format, Layout, ROUNDED, Zone};
pub use self::profile::{Destination, FtpServer, Profile};
pub use self::rounding::Rounding;
use crate::errors::describe;
use crate::filter::Filter;
use crate::name::Name;
use crate::secret::Secret;
use crate::text::{beside, in_file};
use crate::trust::Trust;

/// A worksheet has 1,048,576 rows, and one is the heading.
const MAX_RECORDS: u32 = 1_000_000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Section {
    name: Name,
    #[serde(default)]
    format: Format,
    #[serde(default)]
    filter: Filter,
    #[serde(default)]
    all_revisions: bool,
    columns: Option<Vec<Column>>,
    heading: Option<bool>,
    time_zone: Option<String>,
    date_format: Option<String>,
    separator: Option<char>,
    rounding: Option<Rounding>,
    #[serde(default)]
    mask: u8,
    every: Option<Period>,
    max_records: Option<u32>,
    folder: Option<PathBuf>,
    ftp: Option<Ftp>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Ftp {
    url: Secret,
    user: String,
    password: Secret,
    ca_file: Option<PathBuf>,
}

/// Checks the export profiles, and adds a profile named `default` if there is none.
pub(crate) fn load(
    sections: Vec<Spanned<Section>>,
    path: &Path,
    text: &str,
) -> Result<Vec<Arc<Profile>>> {
    let mut profiles: Vec<Arc<Profile>> = Vec::new();
    for section in sections {
        let (span, name) = (section.span(), section.get_ref().name.clone());
        let checked = match profiles.iter().any(|earlier| earlier.name == name) {
            true => Err(anyhow!("another profile has the same name")),
            false => section.into_inner().check(path),
        };
        profiles.push(Arc::new(checked.map_err(|error| {
            let message = format!("the export profile {name}: {}", describe(&error));
            in_file(path)(Mistake::at(text, span, message))
        })?));
    }
    if !profiles.iter().any(|profile| profile.name.as_str() == "default") {
        profiles.push(Arc::new(toml::from_str::<Section>("name = 'default'")?.check(path)?));
    }
    Ok(profiles)
}

impl Section {
    fn check(self, path: &Path) -> Result<Profile> {
        let layout = self.layout()?;
        self.filter.check().map_err(anyhow::Error::msg)?;
        let max_records = self.max_records.unwrap_or(100_000);
        ensure!(
            (1..=MAX_RECORDS).contains(&max_records),
            "`max_records` must be from 1 to {MAX_RECORDS}"
        );
        ensure!(self.every.is_none_or(|every| every.ms() >= 1000), "`every` must be 1s or more");
        let destination = match (self.folder, self.ftp) {
            (Some(_), Some(_)) => bail!("`folder` and `ftp` cannot both be set"),
            (Some(folder), None) => {
                Some(Destination::Folder(std::path::absolute(beside(path, &folder))?))
            }
            (None, Some(ftp)) => Some(Destination::Ftp(ftp.check(path)?)),
            (None, None) => None,
        };
        Ok(Profile {
            name: self.name,
            filter: self.filter,
            all_revisions: self.all_revisions,
            layout,
            every: self.every,
            max_records: max_records.into(),
            destination,
        })
    }

    fn layout(&self) -> Result<Layout> {
        let every_field = || Column::every_field().chain(self.rounding.and(Column::of(ROUNDED)));
        let columns = self.columns.clone().unwrap_or_else(|| every_field().collect());
        ensure!((1..=1000).contains(&columns.len()), "`columns` must have from 1 to 1,000 entries");
        for (index, Column { field, name, width, .. }) in columns.iter().enumerate() {
            ensure!(
                !columns[..index].iter().any(|earlier| earlier.name == *name),
                "two columns are named {name:?}"
            );
            ensure!(
                width.is_some() == (self.format == Format::Fixed),
                "the column {field}: the fixed format needs a `width` for each column, \
                 and other formats do not allow a `width`"
            );
        }
        ensure!(
            columns.iter().any(|column| column.field == ROUNDED) == self.rounding.is_some(),
            "`rounding` and the column {ROUNDED} go together: use both or neither"
        );
        let separator = u8::try_from(self.separator.unwrap_or(',')).ok();
        let separator =
            separator.filter(|byte| *byte == b'\t' || byte.is_ascii_punctuation() && *byte != b'"');
        let zone = self.time_zone.as_deref().map(str::trim).map(parse_zone).transpose()?;
        if let Some(format) = &self.date_format {
            let sample = jiff::ZonedDateTime::new(jiff::Timestamp::UNIX_EPOCH, TimeZone::UTC);
            let shown = jiff::fmt::strtime::format(format, &sample).context("`date_format`")?;
            ensure!(
                shown != *format,
                "`date_format` has no field such as %Y; an example is \"%d/%m/%Y %H:%M:%S\""
            );
        }
        Ok(Layout {
            format: self.format,
            columns,
            heading: self.heading.unwrap_or(self.format != Format::Fixed),
            zone,
            date_format: self.date_format.clone(),
            separator: separator.context(
                "`separator` must be a tab or a punctuation mark other than a double quote",
            )?,
            rounding: self.rounding,
            mask: self.mask.into(),
        })
    }
}

fn parse_zone(name: &str) -> Result<Zone> {
    if name == "element" {
        return Ok(Zone::Element);
    }
    let zone = jiff::fmt::temporal::DateTimeParser::new().parse_time_zone(name).ok();
    zone.map(Zone::Named).with_context(|| {
        format!("there is no time zone {name:?}; try \"Europe/Berlin\", \"-05:00\" or \"element\"")
    })
}

impl Ftp {
    fn check(self, path: &Path) -> Result<FtpServer> {
        let url = self.url.expose();
        let uri = url.parse::<Uri>().ok().filter(|_| !url.contains('@'));
        let uri = uri.filter(|uri| matches!(uri.scheme_str(), Some("ftp" | "ftps")));
        let uri = uri.context(
            "`url` must look like ftp://host/folder or ftps://host:21/folder, with no login in it",
        )?;
        let is_plain = |text: &str| !text.contains(char::is_control);
        ensure!(
            is_plain(&self.user) && is_plain(self.password.expose()),
            "the FTP `user` or `password` contains a control character"
        );
        let trust = Trust::load(self.ca_file.map(|file| beside(path, &file)).as_deref())?;
        Ok(FtpServer {
            url: url.trim_end_matches('/').to_owned(),
            host: uri.host().unwrap_or_default().trim_matches(['[', ']']).to_owned(),
            port: uri.port_u16().unwrap_or(21),
            folder: uri.path().strip_prefix('/').unwrap_or_default().to_owned(),
            user: self.user,
            password: self.password,
            tls: (uri.scheme_str() == Some("ftps")).then(|| trust.client_config()).transpose()?,
        })
    }
}
