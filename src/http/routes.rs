//! The table from which both the router and its OpenAPI document are made.

use std::sync::Arc;

use axum::Router;
use axum::handler::Handler;
use axum::http::Method;
use axum::routing::{MethodFilter, on};
use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, SchemaGenerator};
use serde_json::{Value, json};

use super::problem::{self, Details};
use crate::gateway::Core;

pub(super) struct Routes {
    pub(super) router: Router<Arc<Core>>,
    paths: Value,
    schemas: SchemaGenerator,
}

/// The description of the route that was added last.
pub(super) struct Operation<'a> {
    value: &'a mut Value,
    schemas: &'a mut SchemaGenerator,
}

impl Routes {
    pub(super) fn new() -> Self {
        let settings = SchemaSettings::draft2020_12()
            .with(|settings| settings.definitions_path = "/components/schemas".into());
        Self { router: Router::new(), paths: json!({}), schemas: settings.into_generator() }
    }

    /// `route` is a method and a path, as in `GET /healthz`.
    pub(super) fn add<T: 'static>(
        &mut self,
        route: &str,
        summary: &str,
        handler: impl Handler<T, Arc<Core>>,
    ) -> Operation<'_> {
        let (method, path) = route.split_once(' ').expect("a route has a method");
        let filter =
            method.parse::<Method>().ok().and_then(|method| MethodFilter::try_from(method).ok());
        self.router = std::mem::take(&mut self.router)
            .route(path, on(filter.expect("the method is a usual one"), handler));
        let path = path.replace("{*", "{");
        let names = path.split('/').filter_map(|part| part.strip_prefix('{')?.strip_suffix('}'));
        let parameters: Vec<_> = names.map(|name| json!({ "name": name, "in": "path", "required": true, "schema": { "type": "string" } })).collect();
        let failure = json!({ "description": "What went wrong", "content": { problem::MEDIA_TYPE: { "schema": self.schemas.subschema_for::<Details>() } } });
        let words = path
            .split(|c: char| !c.is_ascii_alphanumeric())
            .filter(|word| !["", "api", "v1"].contains(word));
        let id = words.fold(method.to_lowercase(), |id, word| format!("{id}_{word}"));
        let value = &mut self.paths[path][method.to_lowercase()];
        *value = json!({ "operationId": id, "summary": summary, "parameters": parameters, "responses": { "default": failure } });
        Operation { value, schemas: &mut self.schemas }
    }

    /// OpenAPI 3.1.
    pub(super) fn document(&self) -> Value {
        json!({
            "openapi": "3.1.0",
            "info": { "title": "pushcast", "version": env!("CARGO_PKG_VERSION"), "description": env!("CARGO_PKG_DESCRIPTION") },
            "security": [{ "account": [] }, {}],
            "paths": self.paths,
            "components": {
                "schemas": self.schemas.definitions(),
                "securitySchemes": { "account": { "type": "http", "scheme": "basic" } },
            },
        })
    }
}

impl Operation<'_> {
    /// Each field of `T` is a parameter.
    pub(super) fn query<T: JsonSchema>(self) -> Self {
        let schema = T::json_schema(self.schemas);
        let fields = schema.get("properties").and_then(Value::as_object).into_iter().flatten();
        let parameters =
            fields.map(|(name, schema)| json!({ "name": name, "in": "query", "schema": schema }));
        self.value["parameters"].as_array_mut().expect("`add` has made it").extend(parameters);
        self
    }

    pub(super) fn header(self, name: &str) -> Self {
        let parameter = json!({ "name": name, "in": "header", "schema": { "type": "string" } });
        self.value["parameters"].as_array_mut().expect("`add` has made it").push(parameter);
        self
    }

    pub(super) fn takes(self, media_type: &str) -> Self {
        self.value["requestBody"]["content"][media_type] = json!({});
        self
    }

    pub(super) fn takes_json<T: JsonSchema>(self) -> Self {
        self.value["requestBody"]["content"]["application/json"] =
            json!({ "schema": self.schemas.subschema_for::<T>() });
        self
    }

    /// With no media type the answer is empty.
    pub(super) fn gives(self, status: u16, media_type: Option<&str>) {
        let content = media_type.map_or(json!({}), |media_type| json!({ media_type: {} }));
        self.value["responses"][status.to_string()] =
            json!({ "description": "Success", "content": content });
    }

    pub(super) fn gives_json<T: JsonSchema>(self, status: u16) {
        let content =
            json!({ "application/json": { "schema": self.schemas.subschema_for::<T>() } });
        self.value["responses"][status.to_string()] =
            json!({ "description": "Success", "content": content });
    }
}
