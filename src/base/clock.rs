//! The only place that reads the time.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use chrono::{DateTime, NaiveDateTime, SecondsFormat, SubsecRound, TimeDelta, Utc};

pub(crate) type Time = DateTime<Utc>;

/// The system's time, which a test can move forward. Clones move together.
#[derive(Clone, Debug, Default)]
pub struct Clock {
    seconds_ahead: Arc<AtomicI64>,
}

impl Clock {
    /// Moves this clock and its clones forward.
    pub fn advance(&self, seconds: u32) {
        self.seconds_ahead.fetch_add(seconds.into(), Ordering::Relaxed);
    }

    #[allow(clippy::disallowed_methods)]
    pub(crate) fn now(&self) -> Time {
        // Whole microseconds, so that a time is the same after it has been stored.
        Utc::now().trunc_subsecs(6) + TimeDelta::seconds(self.seconds_ahead.load(Ordering::Relaxed))
    }
}

/// Reads RFC 3339, and `xs:dateTime` without a zone, which SAML Core 1.3.3 defines as UTC.
pub(crate) fn parse(text: &str) -> Option<Time> {
    let text = text.trim();
    let zoned = DateTime::parse_from_rfc3339(text).map(|time| time.to_utc());
    let unzoned = || NaiveDateTime::parse_from_str(text, "%Y-%m-%dT%H:%M:%S%.f").map(|time| time.and_utc());
    // Four-digit years keep all later arithmetic far from overflow.
    zoned.or_else(|_| unzoned()).ok().filter(|time| time.timestamp().abs() <= YEAR_10000)
}

pub(crate) fn from_unix(seconds: i64) -> Option<Time> {
    DateTime::from_timestamp(seconds, 0).filter(|_| (0..=YEAR_10000).contains(&seconds))
}

pub(crate) fn format(time: Time) -> String {
    time.to_rfc3339_opts(SecondsFormat::Secs, true)
}

/// For `#[serde(with)]` on the times of records that every login writes: Unix microseconds, which
/// cost less than text. Text is still read.
pub(crate) mod compact {
    use serde::de::{Error, Visitor};
    use serde::{Deserializer, Serializer};

    use super::Time;

    pub fn serialize<S: Serializer>(time: &Time, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_i64(time.timestamp_micros())
    }

    pub fn deserialize<'d, D: Deserializer<'d>>(deserializer: D) -> Result<Time, D::Error> {
        deserializer.deserialize_any(NumberOrText)
    }

    struct NumberOrText;

    impl Visitor<'_> for NumberOrText {
        type Value = Time;

        fn expecting(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            formatter.write_str("a time")
        }

        fn visit_i64<E: Error>(self, microseconds: i64) -> Result<Time, E> {
            Time::from_timestamp_micros(microseconds).ok_or_else(|| E::custom("a time out of range"))
        }

        fn visit_u64<E: Error>(self, microseconds: u64) -> Result<Time, E> {
            self.visit_i64(microseconds.try_into().map_err(E::custom)?)
        }

        fn visit_str<E: Error>(self, text: &str) -> Result<Time, E> {
            text.parse().map_err(E::custom)
        }
    }

    pub mod optional {
        use serde::{Deserialize, Deserializer, Serialize, Serializer};

        use super::Time;

        #[derive(Deserialize, Serialize)]
        struct Compact(#[serde(with = "super")] Time);

        pub fn serialize<S: Serializer>(time: &Option<Time>, serializer: S) -> Result<S::Ok, S::Error> {
            time.map(Compact).serialize(serializer)
        }

        pub fn deserialize<'d, D: Deserializer<'d>>(deserializer: D) -> Result<Option<Time>, D::Error> {
            Ok(Option::deserialize(deserializer)?.map(|Compact(time)| time))
        }
    }
}

const YEAR_10000: i64 = 253_402_300_800;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_fractions_offsets_and_missing_zones() {
        for text in ["2024-05-20T21:10:44.4771234Z", "2024-05-20T23:10:44+02:00", "2024-05-20T21:10:44"] {
            assert_eq!(format(parse(text).unwrap()), "2024-05-20T21:10:44Z");
        }
        assert_eq!(parse("+262142-12-31T23:59:59"), None);
        assert_eq!(parse("yesterday"), None);
    }

    #[test]
    fn compact_times_read_back_and_text_is_still_read() {
        #[derive(Debug, serde::Deserialize, PartialEq, serde::Serialize)]
        struct Stored(#[serde(with = "compact::optional")] Option<Time>);
        crate::testing::for_seeds(|rng| {
            let limit = YEAR_10000 * 1_000_000;
            let time =
                Time::from_timestamp_micros(rng.i64(-limit..limit) >> rng.u8(..60)).filter(|_| rng.bool());
            let packed = rmp_serde::to_vec(&Stored(time)).unwrap();
            assert_eq!(rmp_serde::from_slice::<Stored>(&packed).unwrap(), Stored(time));
            assert_eq!(serde_json::from_value::<Stored>(serde_json::json!(time)).unwrap(), Stored(time));
        });
    }
}
