//! Parses attachment addresses, and CSV files of attachments as spreadsheet programs save them.

use std::collections::BTreeMap;
use std::net::IpAddr;

use anyhow::{Context, Result, anyhow, bail, ensure};
use config::decode_text;
use ipnet::IpNet;
use pam::ru::{InitialGates, Key, Profile, QosProfile};
use serde::Deserialize;
use serde::de::IntoDeserializer;

/// Enough for about 200,000 rows.
pub(super) const MAX_CSV_BYTES: usize = 16 << 20;

const COLUMNS: [&str; 14] = [
    "address",
    "realm",
    "logical_access_id",
    "user_name",
    "physical_access_id",
    "uplink_kbps",
    "downlink_kbps",
    "max_priority",
    "media_types",
    "applications",
    "transport_class",
    "initial_filters",
    "initial_uplink_kbps",
    "initial_downlink_kbps",
];

/// Parses an IPv4 address, or an IPv6 address or prefix.
pub(super) fn parse_address(text: &str) -> Result<IpNet, String> {
    let host = || text.parse::<IpAddr>().ok().map(|address| IpNet::from(address.to_canonical()));
    let fits_ru = |network: &IpNet| match network {
        IpNet::V4(network) => network.prefix_len() == 32,
        IpNet::V6(network) => network.prefix_len() > 0,
    };
    let network = text.parse().ok().or_else(host).filter(fits_ru);
    network.ok_or_else(|| format!("{text:?} is not an IPv4 address, or an IPv6 address or prefix"))
}

pub(super) fn key(address: IpNet, realm: &str) -> Result<Key, String> {
    let is_name =
        (1..=255).contains(&realm.len()) && realm.bytes().all(|byte| byte.is_ascii_graphic());
    if is_name {
        Ok(Key::new(address, realm))
    } else {
        Err(format!("the realm {realm:?} is not a domain name"))
    }
}

/// Reads every attachment of a CSV file. Further rows for the same address add QoS limits to it.
pub(super) fn read_csv(bytes: &[u8], default_realm: &str) -> Result<Vec<(Key, Profile)>> {
    let text = decode_text(bytes)?;
    // A first line such as `sep=;` tells Excel the delimiter. It is skipped, as are empty lines.
    let is_preamble = |line: &&str| {
        line.trim_matches([' ', '\t', '\n', ',', ';']).is_empty()
            || line.trim_start_matches('"').starts_with("sep=")
    };
    let preamble: Vec<_> = text.split_inclusive('\n').take_while(is_preamble).collect();
    let body = &text[preamble.iter().map(|line| line.len()).sum()..];
    let heading = body.lines().next().context("the file is empty")?;
    let delimiter = [b'|', b'\t', b';', b',']
        .into_iter()
        .max_by_key(|candidate| heading.bytes().filter(|byte| byte == candidate).count());
    let mut reader = csv::ReaderBuilder::new();
    reader.delimiter(delimiter.unwrap_or(b',')).flexible(true).trim(csv::Trim::All);
    let mut reader = reader.from_reader(body.as_bytes());
    let columns =
        columns(reader.headers()?).with_context(|| format!("line {}", preamble.len() + 1))?;

    let mut all: BTreeMap<Key, Profile> = BTreeMap::new();
    for record in reader.records() {
        let record = record?;
        // The position that the CSV reader reports is that of any empty lines before the record.
        let (line, start) =
            record.position().map_or((0, 0), |at| (at.line() as usize, at.byte() as usize));
        let empty = body.bytes().skip(start).take_while(|byte| *byte == b'\n').count();
        let line = preamble.len() + line + empty;
        let mut add = || {
            let Some((key, profile)) = Row::new(&columns, &record)?.read(default_realm)? else {
                return Ok(());
            };
            let merged = all.entry(key).or_insert_with(|| without_limits(&profile));
            merge(merged, profile)?;
            merged.check().map_err(|why| anyhow!(why))
        };
        add().with_context(|| format!("line {line}"))?;
    }
    Ok(all.into_iter().collect())
}

/// Each column's normalized name, which is empty if the column has no heading.
fn columns(heading: &csv::StringRecord) -> Result<Vec<String>> {
    let names: Vec<_> =
        heading.iter().map(|name| name.to_lowercase().replace([' ', '-', '\u{a0}'], "_")).collect();
    for (index, name) in names.iter().enumerate().filter(|(_, name)| !name.is_empty()) {
        ensure!(
            COLUMNS.contains(&name.as_str()),
            "there is no column {name:?}; the columns are {}",
            COLUMNS.join(", ")
        );
        ensure!(!names[..index].contains(name), "the column `{name}` appears twice");
    }
    for needed in ["address", "logical_access_id"] {
        ensure!(names.iter().any(|name| name == needed), "the column `{needed}` is missing");
    }
    Ok(names)
}

/// The cells that are not empty, by column.
struct Row<'a>(BTreeMap<&'a str, &'a str>);

impl<'a> Row<'a> {
    fn new(columns: &'a [String], record: &'a csv::StringRecord) -> Result<Self> {
        let mut cells = BTreeMap::new();
        for (index, cell) in record.iter().enumerate().filter(|(_, cell)| !cell.is_empty()) {
            let column = columns.get(index).filter(|name| !name.is_empty());
            let column =
                column.with_context(|| format!("{cell:?} is in a column with no heading"))?;
            cells.insert(column.as_str(), cell);
        }
        Ok(Self(cells))
    }

    /// Returns `None` for an empty row.
    fn read(&self, default_realm: &str) -> Result<Option<(Key, Profile)>> {
        if self.0.is_empty() {
            return Ok(None);
        }
        let address = parse_address(self.0.get("address").context("`address` is empty")?);
        let key =
            address.and_then(|address| key(address, self.0.get("realm").unwrap_or(&default_realm)));
        let mut profile = Profile::default();
        profile.logical_access_id = self.text("logical_access_id")?.unwrap_or_default();
        (profile.user_name, profile.physical_access_id) =
            (self.text("user_name")?, self.text("physical_access_id")?);
        profile.qos_profiles.extend(self.limit()?);
        profile.initial_gates = self.initial_gates()?;
        Ok(Some((key.map_err(|why| anyhow!(why))?, profile)))
    }

    fn limit(&self) -> Result<Option<QosProfile>> {
        let mut limit = QosProfile::default();
        limit.uplink_kbps = self.number("uplink_kbps")?;
        limit.downlink_kbps = self.number("downlink_kbps")?;
        limit.max_priority = self.number("max_priority")?;
        limit.transport_class = self.number("transport_class")?;
        limit.applications = self.list("applications", &['|', '\n']).map(str::to_owned).collect();
        for name in self.list("media_types", &['|', '\n', ',', ';', ' ']) {
            let medium = Deserialize::deserialize(name.to_lowercase().into_deserializer());
            let unknown = |error: serde::de::value::Error| anyhow!("`media_types`: {error}");
            limit.media_types.push(medium.map_err(unknown)?);
        }
        Ok(Some(limit).filter(|limit| *limit != QosProfile::default()))
    }

    fn initial_gates(&self) -> Result<Option<InitialGates>> {
        let mut gates = InitialGates::default();
        gates.filters = self.list("initial_filters", &['|', '\n']).map(str::to_owned).collect();
        gates.uplink_kbps = self.number("initial_uplink_kbps")?;
        gates.downlink_kbps = self.number("initial_downlink_kbps")?;
        Ok(Some(gates).filter(|gates| *gates != InitialGates::default()))
    }

    fn text(&self, column: &str) -> Result<Option<String>> {
        let Some(cell) = self.0.get(column) else { return Ok(None) };
        let is_rounded = cell.split_once("E+").is_some_and(|(digits, power)| {
            digits.contains(['.', ','])
                && digits.replace(',', ".").parse::<f64>().is_ok()
                && power.parse::<u8>().is_ok()
        });
        ensure!(
            !is_rounded,
            "`{column}` is {cell}, so the spreadsheet has rounded it; format the column as text"
        );
        Ok(Some((*cell).to_owned()))
    }

    /// Accepts the thousands separator of any locale, and a fractional part of zero.
    fn number(&self, column: &str) -> Result<Option<u32>> {
        let Some(cell) = self.0.get(column) else { return Ok(None) };
        let whole = [".0", ",0", ".00", ",00"]
            .iter()
            .find_map(|zero| cell.strip_suffix(zero))
            .unwrap_or(cell);
        let mut groups = whole.split([',', '.', ' ', '\'', '\u{a0}', '\u{202f}']);
        let (first, is_grouped) =
            (groups.next().unwrap_or_default(), groups.clone().all(|group| group.len() == 3));
        let is_fraction = first.len() != whole.len() && (first.starts_with('0') || first.len() > 3);
        let number = groups.fold(first.to_owned(), |digits, group| digits + group).parse().ok();
        let number = number.filter(|_| is_grouped && !is_fraction);
        number
            .map(Some)
            .with_context(|| format!("`{column}` must be a whole number, and not {cell:?}"))
    }

    fn list(
        &self,
        column: &str,
        separators: &'a [char],
    ) -> impl Iterator<Item = &'a str> + use<'a> {
        let cell = self.0.get(column).copied().unwrap_or_default();
        cell.split(separators).map(str::trim).filter(|item| !item.is_empty())
    }
}

fn without_limits(profile: &Profile) -> Profile {
    let mut bare = profile.clone();
    bare.qos_profiles.clear();
    bare
}

/// Adds a further row for the same address. The row must repeat the first row's access line, user
/// name and initial gates, or leave them empty.
fn merge(merged: &mut Profile, row: Profile) -> Result<()> {
    fn agrees<T: PartialEq>(merged: &Option<T>, row: &Option<T>) -> bool {
        row.is_none() || row == merged
    }
    let is_same_line = [&merged.logical_access_id, ""].contains(&row.logical_access_id.as_str())
        && agrees(&merged.user_name, &row.user_name)
        && agrees(&merged.physical_access_id, &row.physical_access_id)
        && agrees(&merged.initial_gates, &row.initial_gates);
    ensure!(
        is_same_line,
        "an earlier row has this address, with a different access line, user name or initial gates"
    );
    for limit in row.qos_profiles {
        let has_same_scope = |old: &&QosProfile| {
            (&old.applications, &old.media_types) == (&limit.applications, &limit.media_types)
        };
        match merged.qos_profiles.iter().find(has_same_scope) {
            Some(old) if *old == limit => {}
            Some(_) => bail!(
                "an earlier row has other limits for the same address, media and applications"
            ),
            None => merged.qos_profiles.push(limit),
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<Vec<(Key, Profile)>, String> {
        read_csv(text.as_bytes(), "access.example.net").map_err(|error| config::describe(&error))
    }

    #[test]
    fn csv_dialects_of_spreadsheets_give_the_same_attachments() {
        let plain = read(
            "address,logical_access_id,uplink_kbps,media_types\n192.0.2.1,line 1,1000,audio|video",
        )
        .unwrap();
        assert_eq!(plain[0].1.qos_profiles[0].uplink_kbps, Some(1000));
        for saved in [
            "\u{feff}Address,Logical Access ID,Uplink kbps,Media types,\r\n192.0.2.1,line 1,\"1,000\",\"Audio, Video\",\r\n,,,,\r\n",
            "sep=;\naddress;logical_access_id;uplink_kbps;media_types\n 192.0.2.1 ;line 1;1.000;audio video\n",
            "\n\nmedia_types\taddress\tlogical_access_id\tuplink_kbps\r\"audio\nvideo\"\t192.0.2.1\tline 1\t1000.0\r",
        ] {
            assert_eq!(read(saved).as_ref(), Ok(&plain), "{saved}");
        }
    }

    #[test]
    fn an_error_names_its_line() {
        for (rows, expected) in [
            ("192.0.2.1,a,1\n\n192.0.2.300,b,1", "line 4: \"192.0.2.300\" is not an IPv4 address"),
            ("192.0.2.1,a,1.5", "line 2: `uplink_kbps` must be a whole number"),
            ("192.0.2.1,a,0.128", "line 2: `uplink_kbps` must be a whole number"),
            ("192.0.2.1,1.23457E+15,1", "the spreadsheet has rounded it"),
            ("192.0.2.1,,1", "line 2: `logical_access_id` must be"),
            ("192.0.2.1,a,1\n192.0.2.1,b,1", "line 3: an earlier row has this address"),
            ("192.0.2.1,a,1\n192.0.2.1,a,2", "line 3: an earlier row has other limits"),
            ("192.0.2.1,a,1,000", "line 2: \"000\" is in a column with no heading"),
        ] {
            let message =
                read(&format!("address,logical_access_id,uplink_kbps\n{rows}")).unwrap_err();
            assert!(message.contains(expected), "{message}");
        }
        assert!(
            read("address,uplink\n")
                .unwrap_err()
                .starts_with("line 1: there is no column \"uplink\"")
        );
    }
}
