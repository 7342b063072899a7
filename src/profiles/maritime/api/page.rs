//! Lists as Spring pages them.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::base::error::Result;
use crate::profiles::maritime::registry::SortOrder;
use crate::storage::directory::{List, Record, place_of_time};

#[derive(Deserialize, JsonSchema)]
pub struct Paging {
    /// From 0.
    page: Option<u32>,
    /// 20 unless given; at most 2000.
    size: Option<u32>,
    /// `field`, `field,asc` or `field,desc`.
    sort: Option<String>,
}

#[derive(JsonSchema, Serialize)]
#[serde(rename_all = "camelCase")]
#[schemars(rename = "Page{T}")]
pub struct Page<T> {
    content: Vec<T>,
    total_elements: usize,
    total_pages: usize,
    number: usize,
    size: usize,
    number_of_elements: usize,
    first: bool,
    last: bool,
    empty: bool,
    sort: Value,
    pageable: Value,
}

impl Paging {
    /// `fields` gives what an item can be sorted by.
    pub fn order<T: Record>(&self, fields: fn(&T) -> [Value; 2]) -> SortOrder<T> {
        let asked = self.sort.as_deref().unwrap_or("createdAt");
        let (field, direction) = asked.split_once(',').unwrap_or((asked, "asc"));
        let field = field.to_owned();
        let order = SortOrder::new(format!("MIR {field}"), move |item| {
            let fields = fields(item);
            let value = |name: &str| place_of(fields.iter().find_map(|fields| fields.get(name)));
            format!("{}\0{}", value(&field), value("id"))
        });
        SortOrder { is_descending: direction.eq_ignore_ascii_case("desc"), ..order }
    }

    /// `view` is run for the page's items only.
    pub async fn page<T: Record, V>(
        &self,
        list: List<T>,
        view: impl AsyncFn(T) -> Result<V>,
    ) -> Result<Page<V>> {
        let number = self.page.unwrap_or(0) as usize;
        let size = self.size.unwrap_or(20).clamp(1, 2000) as usize;
        let (items, total) = list.at_with_length(number * size..(number + 1) * size).await?;
        let mut content = Vec::new();
        for item in items {
            content.push(view(item).await?);
            // A view reads the directory, which when embedded never yields by itself.
            tokio::task::coop::consume_budget().await;
        }
        let sort = json!({ "sorted": self.sort.is_some(), "unsorted": self.sort.is_none(), "empty": self.sort.is_none() });
        Ok(Page {
            total_elements: total,
            total_pages: total.div_ceil(size),
            number,
            size,
            number_of_elements: content.len(),
            first: number == 0,
            last: (number + 1) * size >= total,
            empty: content.is_empty(),
            pageable: json!({ "pageNumber": number, "pageSize": size, "offset": number * size, "paged": true, "unpaged": false, "sort": sort }),
            sort,
            content,
        })
    }
}

/// Absent values come first, then texts without regard to case, times and numbers.
fn place_of(value: Option<&Value>) -> String {
    if let Some(number) = value.and_then(Value::as_u64) {
        return format!("3{number:020}");
    }
    let Some(text) = value.and_then(Value::as_str) else { return "0".into() };
    match crate::base::clock::parse(text) {
        Some(time) => format!("2{}", place_of_time(time)),
        None => format!("1{}", text.to_lowercase()),
    }
}
