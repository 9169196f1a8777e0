//! What applies to each tenant: the defaults, with its overrides on top.

use std::collections::BTreeMap;
use std::sync::Arc;

use logboom_logql::Selector;
use logboom_model::settings::{Limits, Overrides, StreamLimit};
use logboom_model::{Error, Labels, Result, Settings, TenantId};

use crate::{Retention, Rules};

/// The policy of every tenant under one version of the settings.
#[derive(Debug)]
pub struct Policies {
    default: Arc<Policy>,
    overridden: BTreeMap<TenantId, Arc<Policy>>,
}

/// What applies to one tenant.
#[derive(Debug)]
pub struct Policy {
    /// With its overrides applied.
    pub limits: Limits,
    /// When its lines are deleted.
    pub retention: Retention,
    /// The selector of each rule in `limits.stream_limits`.
    pub limited_streams: Vec<Selector>,
    relabel: Rules,
    overrides: Overrides,
    /// Where the overrides are in the settings.
    group: String,
}

impl Policies {
    /// Fails on the first selector or rule that cannot work, and names its key.
    pub fn new(settings: &Settings) -> Result<Self> {
        let default = Arc::new(Policy::new(settings, &Overrides::default(), String::new())?);
        let overridden = settings.tenants.iter().map(|(name, overrides)| {
            Ok((name.parse()?, Arc::new(Policy::new(settings, overrides, format!("tenants.{name}"))?)))
        });
        Ok(Self { default, overridden: overridden.collect::<Result<_>>()? })
    }

    /// The policy of `tenant`.
    pub fn of(&self, tenant: &TenantId) -> &Arc<Policy> {
        self.overridden.get(tenant).unwrap_or(&self.default)
    }

    /// The tenants that the settings name.
    pub fn named(&self) -> impl Iterator<Item = &TenantId> {
        self.overridden.keys()
    }
}

impl Policy {
    fn new(settings: &Settings, overrides: &Overrides, group: String) -> Result<Self> {
        // The defaults are compiled first, so a mistake that shows only for a tenant is in its overrides.
        let (in_limits, in_retention) = match group.as_str() {
            "" => ("limits", "retention".to_owned()),
            group => (group, format!("{group}.retention")),
        };
        let within = |group: &str, error: Error| Error::invalid(format!("{group}.{error}"));
        let limits = settings.limits.with(overrides);
        let selector = |(at, rule): (usize, &StreamLimit)| {
            Selector::parse(&rule.selector)
                .map_err(|error| Error::invalid(format!("{in_limits}.streamLimits[{at}].selector: {error}")))
        };
        Ok(Self {
            limited_streams: limits.stream_limits.iter().enumerate().map(selector).collect::<Result<_>>()?,
            relabel: Rules::new(&limits.relabel).map_err(|error| within(in_limits, error))?,
            retention: Retention::new(settings.retention.with(overrides))
                .map_err(|error| within(&in_retention, error))?,
            limits,
            overrides: overrides.clone(),
            group,
        })
    }

    /// The setting that gives this tenant the limit `key`, such as `limits.maxLabels` or `tenants.shop.maxLabels`.
    pub fn setting(&self, key: &str) -> String {
        format!("{}.{key}", if self.overrides.sets(key) { &self.group } else { "limits" })
    }

    /// Ends the error of a limit with whom to ask for more, if the settings say.
    pub fn with_contact(&self, error: Error) -> Error {
        match self.limits.contact.as_str() {
            "" => error,
            contact => Error { message: format!("{}. {contact}", error.message), ..error },
        }
    }

    /// Applies `relabel` and `dropLabels`. Gives `None` if they drop the stream or leave it with no label.
    pub fn relabelled(&self, mut labels: Labels) -> Option<Labels> {
        if !self.limits.relabel.is_empty() {
            labels = self.relabel.apply(labels.iter().map(|(name, value)| (name.into(), value.into())).collect())?;
        }
        let is_dropped = |name: &str| self.limits.drop_labels.iter().any(|dropped| dropped == name);
        if self.limits.drop_labels.is_empty() || !labels.iter().any(|(name, _)| is_dropped(name)) {
            return Some(labels);
        }
        Some(labels.iter().filter(|(name, _)| !is_dropped(name)).collect()).filter(|kept: &Labels| !kept.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn policies(text: &str) -> Result<Policies> {
        Policies::new(&Settings::parse(text)?)
    }

    #[test]
    fn an_error_cites_the_setting_that_applies_to_the_tenant() {
        let policies = policies("{limits: {contact: Ask ops.}, tenants: {shop: {maxLabels: 3}}}").unwrap();
        let (shop, other) = (policies.of(&"shop".parse().unwrap()), policies.of(&TenantId::default()));
        assert_eq!([shop.setting("maxLabels"), shop.setting("maxAge")], ["tenants.shop.maxLabels", "limits.maxAge"]);
        assert_eq!(other.setting("maxLabels"), "limits.maxLabels");
        assert_eq!(shop.with_contact(Error::busy("too much")).message, "too much. Ask ops.");
    }

    #[test]
    fn a_rule_that_does_not_compile_is_named() {
        for (text, want) in [
            ("limits: {relabel: [{action: keep, regex: '('}]}", "limits.relabel[0]: regex"),
            ("tenants: {a: {relabel: [{}]}}", "tenants.a.relabel[0]: targetLabel"),
            (
                "tenants: {a: {streamLimits: [{selector: x, maxActiveStreams: 1}]}}",
                "tenants.a.streamLimits[0].selector",
            ),
            ("retention: {streams: [{selector: '{a=', period: 1d}]}", "retention.streams[0].selector: parse error"),
            ("tenants: {a: {retention: {streams: [{selector: x, period: 1d}]}}}", "tenants.a.retention.streams[0]"),
        ] {
            let error = policies(text).unwrap_err();
            assert!(error.message.starts_with(want), "{text}: {error}");
        }
    }
}
