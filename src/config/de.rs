//! Readers for `#[serde(deserialize_with)]`. Keys with two forms are told apart by the value's shape,
//! because serde's untagged enums would lose the place and the cause of an error.

use std::fmt;
use std::marker::PhantomData;
use std::net::SocketAddr;
use std::str::FromStr;
use std::time::Duration;

use http::HeaderName;
use ipnet::IpNet;
use serde::de::value::{MapAccessDeserializer, StrDeserializer};
use serde::de::{DeserializeSeed, Error, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};
use url::Url;

use super::{Patterns, values};

/// Turns numbers and booleans into text, and leaves judging it to `visit_str`.
macro_rules! scalars_as_text {
    () => {
        scalars_as_text!(visit_bool: bool, visit_i64: i64, visit_u64: u64, visit_f64: f64);
    };
    ($($method:ident: $type:ty),+) => {
        $(fn $method<E: Error>(self, value: $type) -> Result<Self::Value, E> {
            self.visit_str(&value.to_string())
        })+
    };
}

/// One value, read by a function from `values`.
struct Scalar<T>(fn(&str) -> Result<T, String>);

impl<T> Clone for Scalar<T> {
    fn clone(&self) -> Self {
        Self(self.0)
    }
}

impl<'de, T> DeserializeSeed<'de> for Scalar<T> {
    type Value = T;

    fn deserialize<D: Deserializer<'de>>(self, value: D) -> Result<T, D::Error> {
        self.0(&String::deserialize(value)?).map_err(Error::custom)
    }
}

/// A list, or its only item without brackets.
struct List<S>(S);

impl<'de, S: DeserializeSeed<'de> + Clone> Visitor<'de> for List<S> {
    type Value = Vec<S::Value>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a list")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| items.next_element_seed(self.0.clone()).transpose()).collect()
    }

    fn visit_map<A: MapAccess<'de>>(self, keys: A) -> Result<Self::Value, A::Error> {
        Ok(vec![self.0.deserialize(MapAccessDeserializer::new(keys))?])
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Self::Value, E> {
        Ok(vec![self.0.deserialize(StrDeserializer::<E>::new(text))?])
    }

    fn visit_unit<E: Error>(self) -> Result<Self::Value, E> {
        Ok(Vec::new())
    }

    scalars_as_text!();
}

pub fn list<'de, D: Deserializer<'de>, T: Deserialize<'de>>(value: D) -> Result<Vec<T>, D::Error> {
    value.deserialize_any(List(PhantomData))
}

/// A struct whose keys may all be commented out.
pub fn section<'de, D: Deserializer<'de>, T: Deserialize<'de> + Default>(
    value: D,
) -> Result<T, D::Error> {
    Option::deserialize(value).map(Option::unwrap_or_default)
}

/// A struct that may also be written as the value of its main key alone.
pub trait Shorthand: FromStr<Err = String> {
    const EXPECTED: &str;

    fn from_keys<'de, D: Deserializer<'de>>(keys: D) -> Result<Self, D::Error>;
}

/// Implements [`Shorthand`] and `Deserialize` for a struct that has `#[serde(remote = "Self")]`.
macro_rules! with_shorthand {
    ($type:ty, $expected:literal) => {
        impl de::Shorthand for $type {
            const EXPECTED: &str = $expected;

            fn from_keys<'de, D: serde::Deserializer<'de>>(keys: D) -> Result<Self, D::Error> {
                Self::deserialize(keys)
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(value: D) -> Result<Self, D::Error> {
                value.deserialize_any(de::EitherForm(std::marker::PhantomData))
            }
        }
    };
}
pub(super) use with_shorthand;

pub struct EitherForm<T>(pub PhantomData<T>);

impl<'de, T: Shorthand> Visitor<'de> for EitherForm<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(T::EXPECTED)
    }

    fn visit_map<A: MapAccess<'de>>(self, keys: A) -> Result<T, A::Error> {
        T::from_keys(MapAccessDeserializer::new(keys))
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<T, E> {
        text.parse().map_err(E::custom)
    }

    scalars_as_text!();
}

pub fn duration<'de, D: Deserializer<'de>>(value: D) -> Result<Duration, D::Error> {
    Scalar(values::parse_duration).deserialize(value)
}

pub fn optional_duration<'de, D: Deserializer<'de>>(
    value: D,
) -> Result<Option<Duration>, D::Error> {
    #[derive(Deserialize)]
    #[serde(transparent)]
    struct Given(#[serde(deserialize_with = "duration")] Duration);
    Ok(Option::deserialize(value)?.map(|Given(duration)| duration))
}

pub fn size<'de, D: Deserializer<'de>>(value: D) -> Result<u64, D::Error> {
    Scalar(values::parse_size).deserialize(value)
}

pub fn small_size<'de, D: Deserializer<'de>>(value: D) -> Result<usize, D::Error> {
    size(value).map(|size| usize::try_from(size).unwrap_or(usize::MAX))
}

pub fn address<'de, D: Deserializer<'de>>(value: D) -> Result<SocketAddr, D::Error> {
    Scalar(values::parse_address).deserialize(value)
}

pub fn backend_url<'de, D: Deserializer<'de>>(value: D) -> Result<Url, D::Error> {
    Scalar(values::parse_backend_url).deserialize(value)
}

pub fn hosts<'de, D: Deserializer<'de>>(value: D) -> Result<Vec<String>, D::Error> {
    value.deserialize_any(List(Scalar(values::parse_host)))
}

pub fn ranges<'de, D: Deserializer<'de>>(value: D) -> Result<Vec<IpNet>, D::Error> {
    value.deserialize_any(List(Scalar(values::parse_range)))
}

pub fn names<'de, D: Deserializer<'de>>(value: D) -> Result<Vec<String>, D::Error> {
    value.deserialize_any(List(Scalar(values::parse_name)))
}

/// Reads a list in which an empty one differs from a key that is left without a value.
macro_rules! optional_list {
    ($name:ident, $item:ty, $parse:path) => {
        pub fn $name<'de, D: Deserializer<'de>>(value: D) -> Result<Option<Vec<$item>>, D::Error> {
            struct Given(Vec<$item>);
            impl<'de> Deserialize<'de> for Given {
                fn deserialize<D: Deserializer<'de>>(value: D) -> Result<Self, D::Error> {
                    value.deserialize_any(List(Scalar($parse))).map(Self)
                }
            }
            Ok(Option::deserialize(value)?.map(|Given(items)| items))
        }
    };
}

optional_list!(session_cookies, String, values::parse_session_cookie);
optional_list!(optional_names, String, values::parse_name);
optional_list!(optional_header_names, HeaderName, values::parse_header_name);

pub fn sitemaps<'de, D: Deserializer<'de>>(value: D) -> Result<Option<Vec<String>>, D::Error> {
    let sitemaps = value.deserialize_any(List(Scalar(values::parse_sitemap)));
    sitemaps.map(Some)
}

pub fn header_names<'de, D: Deserializer<'de>>(value: D) -> Result<Vec<HeaderName>, D::Error> {
    value.deserialize_any(List(Scalar(values::parse_header_name)))
}

impl<'de> Deserialize<'de> for Patterns {
    fn deserialize<D: Deserializer<'de>>(value: D) -> Result<Self, D::Error> {
        let patterns = value.deserialize_any(List(Scalar(values::parse_pattern)))?;
        Patterns::new(&patterns).map_err(Error::custom)
    }
}

pub fn agent_words<'de, D: Deserializer<'de>>(value: D) -> Result<Vec<String>, D::Error> {
    value.deserialize_any(List(Scalar(values::parse_agent_word)))
}

pub fn optional_size<'de, D: Deserializer<'de>>(value: D) -> Result<Option<u64>, D::Error> {
    size(value).map(Some)
}

/// Patterns without a query.
pub fn any_paths<'de, D: Deserializer<'de>>(value: D) -> Result<Patterns, D::Error> {
    let patterns = value.deserialize_any(List(Scalar(values::parse_path_pattern)))?;
    Patterns::new(&patterns).map_err(Error::custom)
}

pub fn optional_paths<'de, D: Deserializer<'de>>(value: D) -> Result<Option<Patterns>, D::Error> {
    paths(value).map(Some)
}

/// At least one pattern, none with a query.
pub fn paths<'de, D: Deserializer<'de>>(value: D) -> Result<Patterns, D::Error> {
    let patterns = any_paths(value)?;
    if patterns.texts().is_empty() {
        return Err(Error::custom("needs a pattern such as \"/account/*\""));
    }
    Ok(patterns)
}
