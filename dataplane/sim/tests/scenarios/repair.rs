//! Copies come back by themselves, end up where they should, and stay few.

use anyhow::ensure;
use logboom_host::Disk;
use logboom_model::Period;
use logboom_model::status::Phase;
use logboom_model::topology::Role;
use logboom_model::topology::State;
use logboom_sim::{Crash, Shape};
use tokio::time::Instant;

use crate::stage::{ALONE, THREE, noise, scenario, sleep};

/// A bit in the first block of a segment, or the first frame of a log.
const EARLY_BIT: u64 = 14 * 8;

/// The seconds for which a file that was set aside stays on a member that is whole again.
const GRACE: u64 = 600;

#[test]
fn the_scrub_finds_a_flipped_bit_anywhere_and_the_file_is_replaced() {
    for bit in [0, EARLY_BIT, 1000, u64::MAX] {
        scenario(THREE, "store: {scrubInterval: 20s}", async |stage| {
            stage.fill_days(1).await?;
            stage.disk("s1").flip_bit(&stage.files("s1", ".seg")[0], bit);
            assert!(stage.copies().is_err());
            stage.until_replicated(1).await?;
            assert_eq!(stage.metric("s1", "logboom_store_damage_total"), 1);
            Ok(())
        });
    }
}

#[test]
fn a_query_that_meets_damage_reads_another_copy() {
    scenario(THREE, "", async |stage| {
        let want = stage.fill_days(6).await?;
        for store in ["s0", "s1"] {
            stage.files(store, ".seg").iter().for_each(|file| stage.disk(store).flip_bit(file, EARLY_BIT));
        }
        assert_eq!(stage.lines("i0").await?, want);
        assert!(stage.metric("i0", "logboom_query_replans_total") > 0);
        Ok(())
    });
}

#[test]
fn damage_to_the_only_copy_is_an_error_that_names_the_file() {
    scenario(ALONE, "", async |stage| {
        stage.fill_days(2).await?;
        let file = stage.files("s0", ".seg").remove(0);
        stage.disk("s0").flip_bit(&file, EARLY_BIT);
        assert!(stage.lines("i0").await.unwrap_err().message.contains(&file));
        let partial = stage.answer("i0", true).await?;
        assert!(partial.value.len() == 1 && partial.missing[0].contains(&file), "{partial:?}");
        assert_eq!(stage.report("s0").await?.damaged_files, 1);
        Ok(())
    });
}

#[test]
fn a_file_that_does_not_open_is_set_aside_and_its_member_refills() {
    for (name, suffix, bit) in [("s0", ".seg", 0), ("i0", ".log", EARLY_BIT)] {
        scenario(THREE, "", async |stage| {
            stage.write("i0", "first").await?;
            stage.write("i0", "second").await?;
            // The others may have been the majority.
            if suffix == ".seg" {
                stage.flush().await?;
                stage.until_replicated(2).await?;
            } else {
                stage.until_logged(name, 2).await?;
            }
            stage.crash(name, Crash::Kill);
            stage.disk(name).flip_bit(&stage.files(name, suffix)[0], bit);
            stage.isolate(name);
            stage.boot(name).await?;
            assert_eq!(stage.report(name).await?.phase, Phase::Refilling);
            stage.mend();
            stage.until_whole().await?;
            assert_eq!(stage.lines(name).await?, ["first", "second"]);
            stage.until_true("it is set aside", async || Ok(stage.files(name, ".damaged").len() == 1)).await?;
            stage.until_replicated(2).await
        });
    }
}

#[test]
fn a_file_that_was_set_aside_stays_until_a_while_after_its_member_has_refilled() {
    scenario(Shape { ingesters: 2, stores: 2, copies: 2 }, "", async |stage| {
        stage.fill_days(1).await?;
        stage.disk("s0").flip_bit(&stage.files("s0", ".seg")[0], 0);
        ["i0", "i1", "s1"].iter().for_each(|name| stage.crash(name, Crash::Kill));
        stage.restart("s0").await?;
        sleep(GRACE + 150).await;
        stage.boot("s1").await?;
        stage.until_replicated(1).await?;
        sleep(GRACE - 30).await;
        assert_eq!(stage.files("s0", ".damaged").len(), 1);
        stage.until_true("it is removed", async || Ok(stage.files("s0", ".damaged").is_empty())).await
    });
}

#[test]
fn a_damaged_log_with_no_other_copy_stays_until_retention_has_passed_it() {
    scenario(ALONE, "limits: {maxFuture: 1m}", async |stage| {
        for line in ["first", "second"] {
            stage.write("i0", line).await?;
        }
        stage.disk("i0").flip_bit(&stage.files("i0", ".log")[0], EARLY_BIT);
        stage.restart("i0").await?;
        sleep(GRACE + 300).await;
        let kept = stage.files("i0", ".log.damaged");
        assert!(kept.len() == 1 && kept[0].starts_with("kept-"), "{kept:?}");
        stage.restart("i0").await?;
        stage.edit_settings(|settings| settings.retention.period = Some(Period::secs(GRACE)));
        stage.until_true("it is removed", async || Ok(stage.files("i0", ".damaged").is_empty())).await
    });
}

#[test]
fn the_only_copy_of_a_segment_that_does_not_open_fails_queries_until_it_is_removed() {
    scenario(ALONE, "limits: {maxFuture: 10s}", async |stage| {
        stage.fill_days(2).await?;
        let file = stage.files("s0", ".seg").remove(0);
        stage.disk("s0").flip_bit(&file, 0);
        stage.restart("s0").await?;
        stage.until_whole().await?;
        assert!(stage.lines("i0").await.unwrap_err().message.contains(&file));
        let partial = stage.answer("i0", true).await?;
        assert!(partial.value.len() == 1 && partial.missing[0].contains(&file), "{partial:?}");
        assert_eq!(stage.report("s0").await?.damaged_files, 1);

        sleep(20).await;
        let since = stage.now();
        stage.write("i0", "new").await?;
        assert_eq!(stage.lines_since("i0", since).await?, ["new"]);
        stage.disk("s0").remove(&file)?;
        stage.restart("s0").await?;
        assert_eq!(stage.until("it answers", async || Ok(stage.lines("i0").await?)).await?.len(), 2);
        Ok(())
    });
}

#[test]
fn a_store_is_not_drained_while_it_has_the_only_copy_of_a_file_that_does_not_open() {
    scenario(Shape { ingesters: 1, stores: 2, copies: 1 }, "", async |stage| {
        stage.fill_days(1).await?;
        let holder = if stage.files("s0", ".seg").is_empty() { "s1" } else { "s0" };
        let file = stage.files(holder, ".seg").remove(0);
        stage.disk(holder).flip_bit(&file, 0);
        stage.restart(holder).await?;
        stage.set_state(holder, State::Draining);
        sleep(120).await;
        assert!(!stage.report(holder).await?.drained);

        stage.disk(holder).remove(&file)?;
        stage.restart(holder).await?;
        stage.until_drained(holder).await
    });
}

#[test]
fn a_batch_that_rots_in_a_running_ingester_reaches_the_stores_from_its_followers() {
    scenario(THREE, "", async |stage| {
        stage.write("i0", "line").await?;
        stage.disk("i0").flip_bit(&stage.files("i0", ".log")[0], EARLY_BIT);
        for via in ["i0", "i1", "i2"] {
            assert_eq!(stage.lines(via).await?, ["line"]);
        }
        stage.until_replicated(1).await?;
        stage
            .until_true("it is reported", async || Ok(stage.metric("i0", "logboom_ingester_damage_total") == 1))
            .await?;
        stage.until_whole().await
    });
}

#[test]
fn a_torn_tail_is_trimmed_and_is_no_damage() {
    scenario(ALONE, "", async |stage| {
        stage.write("i0", "kept").await?;
        stage.crash("i0", Crash::Kill);
        let log = stage.disk("i0").open(&stage.files("i0", ".log")[0])?;
        let size = log.size()?;
        log.write_at(size, b"\x40\0\0\0half")?;
        stage.boot("i0").await?;
        assert_eq!(
            (stage.lines("i0").await?, stage.metric("i0", "logboom_ingester_damage_total")),
            (vec!["kept".to_string()], 0)
        );
        assert_eq!(stage.disk("i0").open(&stage.files("i0", ".log")[0])?.size()?, size);
        Ok(())
    });
}

#[test]
fn a_refill_keeps_to_the_repair_rate() {
    scenario(THREE, "store: {repairRate: 2Ki}", async |stage| {
        stage.write("i0", &noise(1, 60_000)).await?;
        stage.flush().await?;
        let (size, began) = (stage.report("s0").await?.held_bytes, Instant::now());
        stage.crash("s0", Crash::Wipe);
        stage.boot("s0").await?;
        stage.until_whole().await?;
        assert!(
            size > 40_000 && (size / 2048..size / 2048 + 10).contains(&began.elapsed().as_secs()),
            "{size} in {:?}",
            began.elapsed()
        );
        stage.until_replicated(1).await
    });
}

#[test]
fn a_scale_out_rebalances_over_zones() {
    scenario(THREE, "", async |stage| {
        let want = stage.fill_days(60).await?;
        for name in [(); 3].map(|()| stage.add(Role::Store)) {
            stage.boot(&name).await?;
        }
        let shared = async || {
            let shares: Vec<_> =
                stage.names(Some(Role::Store)).iter().map(|store| stage.files(store, ".seg").len()).collect();
            ensure!(shares.iter().all(|share| (18..=42).contains(share)), "{shares:?}");
            Ok(())
        };
        stage.until("every store has its share", shared).await?;
        stage.until_replicated(60).await?;
        let topology = stage.topology();
        for stores in stage.copies()?.values() {
            let zones: std::collections::BTreeSet<_> =
                stores.iter().map(|store| &topology.member(store).unwrap().zone).collect();
            assert_eq!(zones.len(), 3, "{stores:?}");
        }
        assert_eq!(stage.lines("s4").await?, want);
        Ok(())
    });
}

#[test]
fn a_spare_takes_over_the_share_of_a_store_that_stays_away_but_not_of_one_that_restarts() {
    scenario(Shape { stores: 4, ..THREE }, "store: {replaceAfter: 1m}", async |stage| {
        stage.fill_days(8).await?;
        stage.crash("s0", Crash::Wipe);
        sleep(45).await;
        assert_eq!(stage.metric("s3", "logboom_store_repaired_bytes_total"), 0);
        assert!(stage.report("s1").await?.under_replicated > 0);
        stage.until_replicated(8).await
    });
}

#[test]
fn small_segments_are_merged_by_one_store_and_fetched_by_the_others() {
    scenario(THREE, "", async |stage| {
        let (want, day): (Vec<_>, _) = ((0..20).map(|at| at.to_string()).collect(), stage.now() - crate::stage::DAY);
        for line in &want {
            stage.write_at("i0", day, line).await?;
            stage.flush().await?;
        }
        let stores = ["s0", "s1", "s2"];
        let merged =
            async || Ok(stores.iter().all(|store| stage.files(store, ".seg") == stage.files("s0", ".seg")[..1]));
        stage.until_true("all stores have the same one file", merged).await?;
        assert_eq!(
            stores.iter().filter(|store| stage.metric(store, "logboom_store_compacted_bytes_total") > 0).count(),
            1
        );
        assert_eq!(stage.lines("i1").await?, want, "equal timestamps keep their order of arrival");
        Ok(())
    });
}
