//! The part of the configuration that a running server can reload.

use std::sync::Arc;

use correlator::{ClockSteps, Rules};
use tokio_rustls::TlsAcceptor;

use crate::sections::elements::Elements;
use crate::sections::export::Profile;
use crate::sections::fraud::Fraud;
use crate::sections::ftp::{Ftp, FtpUser};
use crate::sections::numbering::Numbering;
use crate::sections::pam::Pam;
use crate::sections::retention::{Archive, Retention};
use crate::sections::retransmit::Retransmit;
use crate::size::Size;

/// The current settings, as each part of the server sees them. SIGHUP replaces them as a whole.
pub type LiveSettings = tokio::sync::watch::Receiver<Arc<Settings>>;

pub struct Settings {
    pub elements: Elements,
    pub numbering: Numbering,
    pub rules: Rules,
    /// How much memory the open calls and the fraud histories may take together.
    pub correlation_memory: Size,
    pub retransmit: Retransmit,
    pub ftp: Option<Arc<Ftp>>,
    pub ftp_users: Vec<FtpUser>,
    pub ftp_tls: Option<TlsAcceptor>,
    pub retention: Retention,
    pub archive: Archive,
    pub http_tls: Option<TlsAcceptor>,
    pub exports: Vec<Arc<Profile>>,
    pub fraud: Fraud,
    pub pam: Option<Arc<Pam>>,
    /// Warnings about the database's URLs.
    pub url_warnings: Vec<String>,
    pub(crate) minute_warnings: Vec<String>,
}

impl Settings {
    pub fn context<'a>(&'a self, steps: &'a ClockSteps) -> correlator::Context<'a> {
        correlator::Context::new(&self.rules, &self.elements, steps).with_plans(&self.elements)
    }

    /// Describes settings that are valid but probably not what the operator wants.
    pub fn warnings(&self) -> Vec<String> {
        let mut all = [self.url_warnings.as_slice(), &self.minute_warnings].concat();
        if self.rules.is_empty_file() {
            all.push("the rules file is empty, so only the built-in rules apply".to_owned());
        }
        if self.numbering.summary().is_empty() {
            all.push(
                "no numbering plan is set, so most numbers get no E.164 form, country or \
                 jurisdiction; add [numbering] with your country, such as country = \"US\""
                    .to_owned(),
            );
            let by_country = self.fraud.watch.rules().iter().filter(|rule| rule.needs_plan());
            all.extend(by_country.map(|rule| {
                format!(
                    "the fraud rule {:?} misses most international calls without [numbering]",
                    rule.name()
                )
            }));
        }
        all
    }
}
