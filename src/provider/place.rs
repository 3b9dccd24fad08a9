//! How a provider file points at a value in a request, and how that value is found.

use std::borrow::Cow;
use std::str::FromStr;

use http::HeaderName;

use super::Proof;
use crate::model::request::Request;
use crate::provider::payload::Payload;
use crate::support::json::{Element, Json, Path};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Place {
    /// In the event, which is the whole body unless that is a batch.
    Field(Path),
    /// In the batch element around the event.
    Parent(Path),
    /// In the whole body.
    Root(Path),
    /// The first of these headers that is present.
    Header(Vec<HeaderName>),
    Query(String),
}

impl Place {
    pub fn is_in_body(&self) -> bool {
        matches!(self, Self::Field(_) | Self::Parent(_) | Self::Root(_))
    }

    /// Whether each event of a batch can have a value of its own here.
    pub fn is_in_event(&self) -> bool {
        matches!(self, Self::Field(_) | Self::Parent(_))
    }

    pub(super) fn renaming(&self, from: &str, to: &str) -> Self {
        match self {
            Self::Field(path) => Self::Field(path.renaming(from, to)),
            Self::Parent(path) => Self::Parent(path.renaming(from, to)),
            Self::Root(path) => Self::Root(path.renaming(from, to)),
            Self::Header(_) | Self::Query(_) => self.clone(),
        }
    }
}

impl FromStr for Place {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let path = |path: &str| path.parse::<Path>().map_err(|fault| fault.to_string());
        match text.split_once(':').map(|(area, name)| (area, name.trim())) {
            None => path(text).map(Self::Field),
            Some(("field", rest)) => path(rest).map(Self::Field),
            Some(("parent", rest)) => path(rest).map(Self::Parent),
            Some(("root", rest)) => path(rest).map(Self::Root),
            Some(("query", name)) if !name.is_empty() => Ok(Self::Query(name.to_owned())),
            Some(("header", names)) => match names.split('|').map(str::parse).collect() {
                Ok(names) => Ok(Self::Header(names)),
                Err(_) => Err("not a header name; write it like \"header:X-Signature\"".into()),
            },
            Some(_) => Err(
                "a path has no prefix, or starts with header:, query:, field:, parent: or root:"
                    .into(),
            ),
        }
    }
}

/// A view of a request in which a [`Place`] is looked up.
#[derive(Clone, Copy)]
pub struct Scope<'a> {
    request: &'a Request,
    payload: &'a Payload<'a>,
    element: Option<Element<'a>>,
    signed_by: Option<&'a Proof>,
    hidden: &'a [&'a Json],
}

impl<'a> Scope<'a> {
    pub fn new(request: &'a Request, payload: &'a Payload<'a>) -> Self {
        Self { request, payload, element: None, signed_by: None, hidden: &[] }
    }

    /// Narrows fields to one event of the payload.
    pub fn at(self, element: Option<Element<'a>>) -> Self {
        Self { element, ..self }
    }

    /// Makes everything that `proof` does not sign read as absent.
    pub fn signed_by(self, proof: &'a Proof) -> Self {
        Self { signed_by: Some(proof), ..self }
    }

    /// Makes these values, and all inside them, read as absent.
    pub fn hiding(self, hidden: &'a [&'a Json]) -> Self {
        Self { hidden, ..self }
    }

    pub fn request(&self) -> &'a Request {
        self.request
    }

    pub fn find(&self, place: &Place) -> Option<Cow<'a, str>> {
        if !self.is_trusted(place) {
            return None;
        }
        match place {
            Place::Header(names) => {
                let value = names.iter().find_map(|name| self.request.headers.get(name))?;
                Some(String::from_utf8_lossy(value.as_bytes().trim_ascii()))
            }
            Place::Query(name) => self.request.query(name),
            _ => {
                let node = self.node(place)?;
                let text =
                    self.payload.may_be_xml().then(|| node.get(&Path::key("#text"))).flatten();
                text.filter(|it| !self.hidden.iter().any(|hidden| hidden.contains(it)))
                    .unwrap_or(node)
                    .scalar()
            }
        }
    }

    /// What is inside a signed field that was decoded is signed too.
    fn is_trusted(&self, place: &Place) -> bool {
        let around = || match place {
            Place::Field(path) if self.element.is_none_or(|it| self.payload.is_all(it.event)) => {
                self.payload.opened_field_of(path).cloned().map(Place::Field)
            }
            _ => None,
        };
        self.signed_by
            .is_none_or(|proof| proof.signs(place) || around().is_some_and(|it| proof.signs(&it)))
    }

    /// Like [`Self::find`], but with every line of a header that was sent more than once.
    pub fn find_all(&self, place: &Place) -> Vec<Cow<'a, str>> {
        let (Place::Header(names), Some(_)) = (place, self.find(place)) else {
            return self.find(place).into_iter().collect();
        };
        let headers = &self.request.headers;
        let name = names.iter().find(|name| headers.contains_key(*name));
        let lines = name.into_iter().flat_map(|name| headers.get_all(name));
        lines.map(|line| String::from_utf8_lossy(line.as_bytes().trim_ascii())).collect()
    }

    /// A scope for each member of the list or object at `place`.
    pub fn members(&self, place: &Place) -> Vec<Self> {
        let Some(list) = self.node(place).filter(|_| self.is_trusted(place)) else {
            return Vec::new();
        };
        let narrowed = |event| self.at(Some(Element { event, parent: Some(list) }));
        list.all(&Path::every_member()).into_iter().map(narrowed).collect()
    }

    /// The JSON value at a place in the body.
    pub fn node(&self, place: &Place) -> Option<&'a Json> {
        let node = match (place, self.element) {
            (Place::Field(path), Some(element)) => element.event.get(path),
            (Place::Parent(path), element) => element?.parent?.get(path),
            (Place::Field(path) | Place::Root(path), _) => self.payload.json().ok()?.get(path),
            (Place::Header(_) | Place::Query(_), _) => None,
        };
        node.filter(|node| !self.hidden.iter().any(|hidden| hidden.contains(node)))
    }
}
