//! One network as a picture: providers on the left, services on the right, their circles between.
//! Partners that share all their circles are drawn as one box once they are many, and the last
//! box of a full side stands for all that did not fit.

use std::collections::{BTreeMap, BTreeSet};

use askama::Template;

use crate::trust::{Circle, PartyRole, ProviderRole, ServiceRole, Trust};
use crate::web::Words;
use crate::web::forms::PageContext;

/// What a picture of some circles holds, in no language. Slow to make where they have many members.
pub struct Layout {
    pub circles: Vec<String>,
    providers: Vec<Node>,
    services: Vec<Node>,
}

/// One box.
struct Node {
    content: Content,
    /// Positions among the circles.
    rings: Vec<usize>,
}

enum Content {
    One { id: String },
    Alike { count: usize, feed: Option<String> },
    Rest { count: usize },
}

#[derive(Template)]
#[template(path = "drawings/circles.html")]
pub struct Picture {
    words: Words,
    network: String,
    height: usize,
    rings: Vec<Ring>,
    members: Vec<Member>,
}

struct Ring {
    name: String,
    lines: Vec<String>,
    address: String,
    y: usize,
}

struct Member {
    name: String,
    note: String,
    address: String,
    is_provider: bool,
    is_many: bool,
    /// Its partners need not be in all of its circles.
    is_rest: bool,
    /// Positions among the rings.
    rings: Vec<usize>,
    y: usize,
}

impl Picture {
    pub fn of(context: &PageContext<'_>, trust: &Trust, layout: &Layout) -> Self {
        let mut sides =
            [side::<ProviderRole>(context, trust, layout), side::<ServiceRole>(context, trust, layout)];
        let mut rings = Vec::new();
        let mut y = RADIUS;
        for (position, name) in layout.circles.iter().enumerate() {
            // Neighbours that have a member in common overlap.
            let joins = |member: &Member| {
                !member.is_rest
                    && member.rings.contains(&position)
                    && member.rings.contains(&position.wrapping_sub(1))
            };
            if position > 0 {
                let overlaps = sides.iter().flatten().any(joins);
                y += if overlaps { 2 * RADIUS - 34 } else { 2 * RADIUS + 14 };
            }
            let address = context.at("/console/partners", &[("circle", name)]);
            rings.push(Ring { name: name.clone(), lines: lines(name), address, y });
        }
        let inner = sides.iter().map(|members| members.len() * ROW).fold(y + RADIUS, usize::max);
        for ring in &mut rings {
            ring.y += TOP + (inner - y - RADIUS) / 2;
        }
        for members in &mut sides {
            let pitch = inner / members.len().max(1);
            for (row, member) in members.iter_mut().enumerate() {
                member.y = TOP + pitch * row + pitch / 2;
            }
        }
        Self {
            words: context.words,
            network: trust.network.clone(),
            height: TOP + inner + 16,
            rings,
            members: sides.into_iter().flatten().collect(),
        }
    }

    fn rings_of<'a>(&'a self, member: &'a Member) -> impl Iterator<Item = (usize, &'a Ring)> {
        member.rings.iter().filter_map(|&position| Some((position, self.rings.get(position)?)))
    }

    /// From a box's inner edge to a ring's.
    fn line(&self, member: &Member, ring: &Ring) -> String {
        let (from, bend, to) =
            if member.is_provider { (280, 365, 500 - RADIUS) } else { (720, 635, 500 + RADIUS) };
        format!("M{from} {y}C{bend} {y} {bend} {end} {to} {end}", y = member.y, end = ring.y)
    }
}

impl Member {
    fn x(&self) -> usize {
        if self.is_provider { 152 } else { 848 }
    }

    fn short(text: &str, limit: usize) -> String {
        let mut width = 0;
        let mut kept = String::new();
        for letter in text.chars() {
            // East Asian letters are twice as wide.
            width += if letter > '\u{2e80}' { 2 } else { 1 };
            if width > limit {
                kept.push('…');
                break;
            }
            kept.push(letter);
        }
        kept
    }
}

impl Layout {
    pub fn of(trust: &Trust, circles: &[&Circle]) -> Self {
        Self {
            circles: circles.iter().map(|circle| circle.name.clone()).collect(),
            providers: nodes::<ProviderRole>(trust, circles),
            services: nodes::<ServiceRole>(trust, circles),
        }
    }
}

fn nodes<R: PartyRole>(trust: &Trust, circles: &[&Circle]) -> Vec<Node> {
    let mut rings_by_id = BTreeMap::<String, Vec<usize>>::new();
    for (position, circle) in circles.iter().enumerate() {
        for party in trust.members_of::<R>(circle, true) {
            rings_by_id.entry(party.id.clone()).or_default().push(position);
        }
    }
    let mut alike = BTreeMap::<_, Vec<_>>::new();
    for (id, rings) in rings_by_id {
        // By the middle of their circles, so that few lines cross.
        let middle = rings.iter().sum::<usize>() * 100 / rings.len().max(1);
        alike.entry((middle, rings, trust.feed_of::<R>(&id))).or_default().push(id);
    }
    let boxes_for = |ids: &Vec<String>| if ids.len() > MAX_SINGLE { 1 } else { ids.len() };
    let is_crowded = alike.values().map(boxes_for).sum::<usize>() > MAX_BOXES;
    let most_single = if is_crowded { 1 } else { MAX_SINGLE };
    let mut nodes = Vec::new();
    for ((_, rings, feed), ids) in alike {
        if ids.len() > most_single {
            nodes.push(Node {
                content: Content::Alike { count: ids.len(), feed: feed.map(Into::into) },
                rings,
            });
        } else {
            nodes.extend(
                ids.into_iter().map(|id| Node { content: Content::One { id }, rings: rings.clone() }),
            );
        }
    }
    if nodes.len() > MAX_BOXES {
        let rest = nodes.split_off(MAX_BOXES - 1);
        let count = rest.iter().map(|node| node.content.count()).sum();
        let rings: BTreeSet<_> = rest.into_iter().flat_map(|node| node.rings).collect();
        nodes.push(Node { content: Content::Rest { count }, rings: rings.into_iter().collect() });
    }
    nodes
}

impl Content {
    fn count(&self) -> usize {
        match self {
            Self::One { .. } => 1,
            Self::Alike { count, .. } | Self::Rest { count } => *count,
        }
    }
}

fn side<R: PartyRole>(context: &PageContext<'_>, trust: &Trust, layout: &Layout) -> Vec<Member> {
    let words = context.words;
    let member = |node: &Node| {
        let many = Member {
            name: words.with(R::select("many_providers", "many_services"), node.content.count()),
            note: words.get("did_not_fit").into(),
            address: context.at("/console/partners", &[]),
            is_provider: R::select(true, false),
            is_many: true,
            is_rest: false,
            rings: node.rings.clone(),
            y: 0,
        };
        Some(match &node.content {
            Content::One { id } => {
                let party = trust.find::<R>(id)?;
                Member {
                    name: party.name(words.language).into(),
                    note: words.get(party.role.protocol()).into(),
                    address: super::partners::address(context, id),
                    is_many: false,
                    ..many
                }
            }
            Content::Alike { feed, .. } => {
                let circle = layout.circles.get(*node.rings.first()?)?;
                let note = feed.as_ref().map(|feed| words.with("from_feed", feed));
                Member {
                    note: note.unwrap_or_else(|| words.get("own_files").into()),
                    address: context.at("/console/partners", &[("circle", circle)]),
                    ..many
                }
            }
            Content::Rest { .. } => Member { is_rest: true, ..many },
        })
    };
    R::select(&layout.providers, &layout.services).iter().filter_map(member).collect()
}

/// A name in at most three lines that fit a ring.
fn lines(name: &str) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for word in name.split_inclusive(['-', '_', '.', '+']) {
        match lines.last_mut() {
            Some(line) if line.len() + word.len() <= LINE => line.push_str(word),
            _ => lines.push(Member::short(word, LINE)),
        }
    }
    if lines.len() > 3 {
        lines.splice(2.., ["…".into()]);
    }
    lines
}

const RADIUS: usize = 68;
const ROW: usize = 60;
const TOP: usize = 44;
const LINE: usize = 14;
const MAX_SINGLE: usize = 5;
/// On each side.
const MAX_BOXES: usize = 30;
