//! The keys of `[pam]` that say how sessions become gates.

use correlator::toml_file::Mistake;
use pam::{Class, Codec, Policy, PriorityRule};
use toml::Spanned;

use super::section::{ClassEntry, Section};
use super::values::seconds;

impl Section {
    pub(super) fn policy(&self, text: &str) -> Result<Policy, Mistake> {
        let mut policy = Policy::default();
        let (given, timers) = (&self.timers, &mut policy.timers);
        for (given, timer) in [
            (&given.t1, &mut timers.t1),
            (&given.t2, &mut timers.t2),
            (&given.t3, &mut timers.t3),
            (&given.t4, &mut timers.t4),
        ] {
            *timer = seconds(given, text)?.unwrap_or(*timer);
        }
        if let Some(lifetime) = &self.session_lifetime {
            let seconds = u32::try_from(lifetime.get_ref().ms() / 1000)
                .ok()
                .filter(|s| (1..=31_536_000).contains(s));
            policy.lifetime_s = seconds.ok_or_else(|| {
                Mistake::at(text, lifetime.span(), "this value must be from 1s to 365d")
            })?;
        }
        policy.max_refreshes = self.max_refreshes.unwrap_or(policy.max_refreshes);
        policy.signalling_bps =
            self.signalling_kbps.map_or(policy.signalling_bps, |kbps| u32::from(kbps) * 1000);
        policy.ordinary.session_class = self.session_class;
        policy.application_types.clone_from(&self.application_types);
        for (medium, dscp) in &self.dscp {
            if *dscp.get_ref() > 63 {
                return Err(Mistake::at(
                    text,
                    dscp.span(),
                    "a DSCP must be from 0 to 63, such as 46 for Expedited Forwarding",
                ));
            }
            policy.dscp.insert(*medium, *dscp.get_ref());
        }
        let codecs = self.codec.iter().map(|row| {
            Codec::new(
                &row.name,
                &row.parameter,
                row.frame_ms.get().into(),
                row.frame_bytes.get().into(),
            )
        });
        policy.codecs.splice(..0, codecs);

        let error_at = |entry: &Spanned<ClassEntry>| {
            let span = entry.span();
            move |why| Mistake::at(text, span, why)
        };
        if let Some(entry) = &self.emergency {
            policy.emergency =
                entry.get_ref().emergency(&policy.emergency).map_err(error_at(entry))?;
        }
        if !self.priority.is_empty() {
            policy.priorities.clear();
        }
        for entry in &self.priority {
            let rule = entry.get_ref().rule(&policy).map_err(error_at(entry))?;
            policy.priorities.push(rule);
        }
        Ok(policy)
    }
}

impl ClassEntry {
    fn emergency(&self, default: &Class) -> Result<Class, &'static str> {
        if self.reservation_priority.is_some() || self.preferential.is_some() {
            return Err(
                "[pam.emergency] cannot have `reservation_priority` or `preferential`: an \
                 emergency call is identified by its Service-URN, and always has precedence",
            );
        }
        self.class(default)
    }

    fn rule(&self, policy: &Policy) -> Result<PriorityRule, &'static str> {
        let range = match self.reservation_priority.as_ref().map(|list| list.0.as_slice()) {
            Some(&[only]) if only <= 15 => only..=only,
            Some(&[first, last]) if first <= last && last <= 15 => first..=last,
            _ => {
                return Err(
                    "`reservation_priority` must be one value, or the lowest and the highest \
                     value of a range, from 0 to 15",
                );
            }
        };
        let overlaps = |rule: &PriorityRule| {
            rule.range.start() <= range.end() && range.start() <= rule.range.end()
        };
        if policy.priorities.iter().any(overlaps) {
            return Err("this `reservation_priority` overlaps an earlier one");
        }
        let mut rule = PriorityRule::new(range, self.class(&policy.ordinary)?);
        rule.is_preferential = self.preferential.unwrap_or(rule.is_preferential);
        Ok(rule)
    }

    fn class(&self, default: &Class) -> Result<Class, &'static str> {
        if self.traffic_priority > Some(7) {
            return Err("`traffic_priority` must be from 0 to 7");
        }
        let names = [&self.upstream_service_class, &self.downstream_service_class];
        let is_name = |name: &String| {
            (1..=15).contains(&name.len()) && name.bytes().all(|c| c.is_ascii_graphic())
        };
        if !names.into_iter().flatten().all(is_name) {
            return Err(
                "a service class name must have 1 to 15 printable ASCII characters, without spaces",
            );
        }
        let mut class = default.clone();
        class.session_class = self.session_class.unwrap_or(class.session_class);
        class.traffic_priority = self.traffic_priority;
        (class.service_classes.up, class.service_classes.down) = names.map(Option::clone).into();
        Ok(class)
    }
}
