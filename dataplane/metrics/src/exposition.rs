//! Reads a member's own `/metrics` page back into samples, since its registry can be listed in no other way.

use logboom_model::Labels;

use crate::wire::{Family, Kind, NAME};

/// The samples of `page`, with those of `common` that they lack, and the kind of each metric.
pub fn read(page: &str, common: &Labels) -> (Vec<(Labels, f64)>, Vec<Family>) {
    let (mut samples, mut families, mut help) = (Vec::new(), Vec::new(), "");
    for line in page.lines() {
        match line.splitn(4, ' ').collect::<Vec<_>>()[..] {
            ["#", "HELP", _, text] => help = text,
            ["#", "TYPE", name, kind] => {
                let (kind, suffix) = match kind {
                    "counter" => (Kind::Counter, "_total"),
                    "gauge" => (Kind::Gauge, ""),
                    "info" => (Kind::Gauge, "_info"),
                    "histogram" => (Kind::Histogram, ""),
                    _ => (Kind::Unknown, ""),
                };
                families.push(Family { kind: kind.into(), name: format!("{name}{suffix}"), help: help.into() });
            }
            ["#", ..] => {}
            _ => samples.extend(sample(line, common)),
        }
    }
    (samples, families)
}

/// `name{label="value",...} 1.5`
fn sample(line: &str, common: &Labels) -> Option<(Labels, f64)> {
    let (name, mut rest) = line.split_at(line.find(['{', ' '])?);
    let mut labels = vec![(NAME, name.to_owned())];
    while let Some((label, quoted)) = rest.strip_prefix(['{', ',']).and_then(|rest| rest.split_once("=\"")) {
        let (mut value, mut characters) = (String::new(), quoted.chars());
        loop {
            value.push(match characters.next()? {
                '"' => break,
                '\\' => characters.next().map(|escaped| if escaped == 'n' { '\n' } else { escaped })?,
                plain => plain,
            });
        }
        labels.push((label, value));
        rest = characters.as_str();
    }
    let common = common.iter().map(|(name, value)| (name, value.to_owned()));
    Some((labels.into_iter().chain(common).collect(), rest.split(' ').nth(1)?.parse().ok()?))
}

#[cfg(test)]
mod tests {
    use prometheus_client::encoding::text::encode;
    use prometheus_client::metrics::counter::Counter;
    use prometheus_client::metrics::family;
    use prometheus_client::metrics::gauge::Gauge;
    use prometheus_client::metrics::histogram::Histogram;
    use prometheus_client::registry::Registry;

    use super::*;

    #[test]
    fn counters_gauges_and_histograms_are_read_as_they_were_written() {
        let (mut registry, mut page) = (Registry::default(), String::new());
        let counter = family::Family::<[(&str, &str); 2], Counter>::default();
        let (gauge, histogram) = (Gauge::<i64>::default(), Histogram::new([0.5]));
        counter.get_or_create(&[("job", "own"), ("odd", "a \"b\",c=\"}\\\n")]).inc_by(3);
        gauge.set(-2);
        histogram.observe(1.5);
        registry.register("c", "Counts things", counter);
        registry.register("g", "", gauge);
        registry.register("h", "", histogram);
        encode(&mut page, &registry).unwrap();

        let (samples, families) = read(&page, &Labels::from_iter([("job", "j")]));
        assert_eq!(
            samples.iter().map(|(labels, value)| format!("{labels} {value}")).collect::<Vec<_>>(),
            [
                r#"{__name__="c_total", job="own", odd="a \"b\",c=\"}\\\n"} 3"#,
                r#"{__name__="g", job="j"} -2"#,
                r#"{__name__="h_sum", job="j"} 1.5"#,
                r#"{__name__="h_count", job="j"} 1"#,
                r#"{__name__="h_bucket", job="j", le="0.5"} 0"#,
                r#"{__name__="h_bucket", job="j", le="+Inf"} 1"#,
            ]
        );
        let kinds: Vec<_> = families.iter().map(|family| (&*family.name, family.kind())).collect();
        assert_eq!(kinds, [("c_total", Kind::Counter), ("g", Kind::Gauge), ("h", Kind::Histogram)]);
        assert_eq!(families[0].help, "Counts things.");
    }
}
