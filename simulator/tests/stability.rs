//! A profile with no options gives the same traffic in every release.

use em_codec::Edition::{self, Etsi2001, PacketCable15};
use simulator::{Expected, Fraud, Profile, Traffic};

/// 64-bit FNV-1a, which unlike the standard library's hasher never changes.
fn digest(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0xcbf2_9ce4_8422_2325, |hash, byte| {
        (hash ^ u64::from(*byte)).wrapping_mul(0x0100_0000_01b3)
    })
}

fn describe(record: &Expected) -> String {
    let kind = (record.bcid, record.status, record.direction, record.billable, record.category);
    let numbers = (&record.calling_number, &record.called_number);
    let times = (&record.start_time, &record.answer_time, record.answered, record.duration_ms);
    format!("{kind:?} {numbers:?} {times:?} {}", record.event_count)
}

/// The digests of the events and of the records, over three seeds.
fn digests(edition: Edition, fraud: Option<Fraud>) -> (u64, u64) {
    let (mut events, mut records) = (Vec::new(), String::new());
    for (seed, site) in [(1, 0), (2, 7), (u64::MAX, 255)] {
        let mut profile = Profile::new(500, jiff::Timestamp::constant(1_780_000_000, 123_456_789));
        (profile.seed, profile.site, profile.edition, profile.fraud) = (seed, site, edition, fraud);
        for record in Traffic::expected(&profile) {
            assert_eq!((&record.parties, &record.origination), (&None, &None));
            records += &describe(&record);
        }
        for emission in Traffic::new(profile) {
            events.extend(emission.at.as_nanosecond().to_be_bytes());
            emission.event.pack(&mut events);
        }
    }
    (digest(&events), digest(records.as_bytes()))
}

#[test]
fn traffic_without_options_never_changes() {
    let pinned = [
        (PacketCable15, None, 0x0399_9744_c98f_c5f3, 0xab7c_dad6_ae26_d92b),
        (PacketCable15, Some(Fraud::RevenueShare), 0x3ed3_8893_6c49_e09b, 0xfc7b_e675_989b_bb34),
        (PacketCable15, Some(Fraud::OneRing), 0x2b3a_b130_4736_b09c, 0xdefc_2a6b_4f69_a8d4),
        (Etsi2001, None, 0x5135_3965_c195_bedf, 0x4301_4c17_0f0c_faee),
        (Etsi2001, Some(Fraud::RevenueShare), 0x7d2b_233e_00c8_b257, 0xfff1_0d05_51bb_52d9),
        (Etsi2001, Some(Fraud::OneRing), 0xb241_fe15_3e01_1bf6, 0x1cde_3b0f_9856_c1b5),
    ];
    for (edition, fraud, events, records) in pinned {
        assert_eq!(digests(edition, fraud), (events, records), "{edition:?}, {fraud:?}");
    }
}
