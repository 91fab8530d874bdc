//! Looks up a policy's `secrets`: the variables that they take along, and the way to them through
//! the program's types, which an audit build's tracer follows.

use std::borrow::Cow;
use std::collections::BTreeSet;

use anyhow::Result;
use polytope_abi::rights::PartitionId;
use polytope_tracer::setup::{Field, Graph, Maker, Type};

use super::Selectors;
use crate::input::program::{Program, TypeForm, TypeGraph, TypeId, VariableId};
use crate::policy::{
    Diagnostic, Diagnostics, Policy, SecretName, Selector, Span, Spanned, closest,
};

/// How deeply members may be nested in place. It ends cycles in damaged debug info.
const NESTING_LIMIT: usize = 32;

/// All of a policy's `secrets`.
#[derive(Debug, Default)]
pub struct NamedSecrets {
    /// In the order of [`Graph::names`].
    pub list: Vec<NamedSecret>,
    /// The way to them. Its roots are at addresses of the input.
    pub graph: Graph,
}

/// One entry of `secrets`.
#[derive(Debug)]
pub struct NamedSecret {
    /// As the policy spells it.
    pub name: String,
    /// Where it does.
    pub span: Span,
    /// Where it must lie.
    pub partition: PartitionId,
    /// The variables that hold its value, and so move into the partition.
    pub variables: BTreeSet<VariableId>,
    /// Whether it is a member that is stored in its object, and not behind a pointer.
    pub is_in_place: bool,
    /// Whether some of it can lie outside those variables.
    pub needs_heap: bool,
}

impl NamedSecrets {
    /// Looks them up. Mistakes come as one [`crate::policy::PolicyError`].
    pub fn find(policy: &Policy, program: &Program) -> Result<Self> {
        let names = policy
            .all_partitions()
            .flat_map(|(id, it)| it.secrets.iter().map(move |name| (id, name)));
        // Without debug info, `resolve` says how to get it.
        let Some(types) = policy
            .partitions
            .iter()
            .any(|it| !it.secrets.is_empty())
            .then(|| program.type_graph())
            .flatten()
        else {
            return Ok(Self::default());
        };
        let mut finder =
            Finder { program, types, roots: Vec::new(), paths: Vec::new(), members: Vec::new() };
        let (mut list, mut diagnostics) = (Vec::new(), Diagnostics::default());
        for (partition, name) in names {
            match finder.secret(name, partition, list.len() as u32) {
                Ok(secret) => list.push(secret),
                Err(mistake) => diagnostics.push(mistake),
            }
        }
        diagnostics.finish(&policy.source)?;
        let names = list.iter().map(|it| it.name.clone().into_bytes()).collect();
        Ok(Self { graph: Graph { names, ..finder.graph() }, list })
    }

    /// `policy` with the variables that its secrets take along.
    pub fn claimed_in<'p>(&self, policy: &'p Policy, program: &Program) -> Cow<'p, Policy> {
        let (mut policy, selectors) = (Cow::Borrowed(policy), Selectors::new(program));
        for secret in &self.list {
            for value in secret
                .variables
                .iter()
                .filter_map(|id| Selector::parse(&selectors.variable(*id)).ok())
            {
                let data = &mut policy.to_mut().partitions[secret.partition.index()].data;
                data.push(Spanned { value, span: secret.span.clone() });
            }
        }
        policy
    }
}

/// In the tracer's graph, the program's types follow the two that it starts with.
fn target(id: TypeId) -> u32 {
    id + 2
}

/// Marks an index into [`Finder::paths`], until the number of the program's types is known.
const PATH: u32 = 1 << 31;

struct Finder<'a> {
    program: &'a Program,
    types: TypeGraph<'a>,
    /// The named variables.
    roots: Vec<Field>,
    /// Types with a single member, which is on the way to a secret.
    paths: Vec<Type>,
    /// The named members of types.
    members: Vec<(TypeId, Field)>,
}

/// The way from an object to a member.
struct Way {
    field: Field,
    /// The member's type.
    end: TypeId,
    passes_pointer: bool,
}

impl Finder<'_> {
    fn form(&self, id: TypeId) -> &TypeForm {
        &self.types.nodes[id as usize].form
    }

    fn secret(
        &mut self,
        name: &Spanned<SecretName>,
        partition: PartitionId,
        index: u32,
    ) -> Result<NamedSecret, Diagnostic> {
        let mut secret = NamedSecret {
            name: name.to_string(),
            span: name.span.clone(),
            partition,
            variables: BTreeSet::new(),
            is_in_place: false,
            needs_heap: false,
        };
        let variables = Selectors::new(self.program).variables(&name.head);
        let records = match name.members.is_empty() {
            true => Vec::new(),
            false => self.types.records_named(|it| name.head.matches_name(it)),
        };
        let help = "name a variable with static storage, or a member as `VARIABLE.MEMBER` or `TYPE.MEMBER`";
        let unknown =
            Diagnostic::new(&name.span, format!("no variable or type is called `{}`", name.head));
        let mut outcome = Err(unknown.help(help));
        let variables =
            Vec::from_iter(variables.into_iter().map(|id| (Some(id), self.types.of_variable(id))));
        for (variable, kind) in
            variables.into_iter().chain(records.into_iter().map(|it| (None, it)))
        {
            let way = match self.way(kind, &name.members, index, &name.span) {
                Ok(way) => way,
                Err(mistake) => {
                    outcome = outcome.or(Err(mistake));
                    continue;
                }
            };
            outcome = Ok(());
            let is_in_place = !name.members.is_empty() && !self.flat(way.end).is_pointer;
            secret.is_in_place |= is_in_place;
            secret.needs_heap |= way.passes_pointer
                || self.holds(way.end, NESTING_LIMIT, &|it| {
                    matches!(self.form(it), TypeForm::Pointer(_))
                });
            let takes_object = name.members.is_empty() || is_in_place && !way.passes_pointer;
            match variable {
                Some(id) => {
                    secret.variables.extend(takes_object.then_some(id));
                    self.roots.extend(self.root(id, way.field));
                }
                None => {
                    self.members.push((kind, way.field));
                    for (id, _) in
                        self.program.all_variables().filter(|it| takes_object && it.1.size() > 0)
                    {
                        let own = self.types.of_variable(id);
                        secret
                            .variables
                            .extend(self.holds(own, NESTING_LIMIT, &|it| it == kind).then_some(id));
                    }
                    secret.needs_heap |= secret.variables.is_empty();
                }
            }
        }
        outcome.map(|()| secret)
    }

    /// A variable as a field of the module. One that the compiler split has no layout to follow.
    fn root(&self, id: VariableId, field: Field) -> Option<Field> {
        let [whole] = &self.program.variable(id).pieces[..] else { return None };
        let count = if field.count == u64::MAX { 1 } else { field.count };
        Some(Field { offset: whole.start + field.offset, count, ..field })
    }

    /// Whether a type is one that `is_wanted`, or has one in place.
    fn holds(&self, id: TypeId, depth: usize, is_wanted: &dyn Fn(TypeId) -> bool) -> bool {
        is_wanted(id)
            || depth > 0
                && match self.form(id) {
                    TypeForm::Array(element, _) => self.holds(*element, depth - 1, is_wanted),
                    TypeForm::Record(members) => {
                        members.iter().any(|it| self.holds(it.2, depth - 1, is_wanted))
                    }
                    TypeForm::Plain | TypeForm::Pointer(_) => false,
                }
    }

    /// An object of this type as a field: arrays become a count, and a pointer a flag.
    fn flat(&self, mut id: TypeId) -> Field {
        let mut count = 1u64;
        for _ in 0..NESTING_LIMIT {
            let TypeForm::Array(element, length) = *self.form(id) else { break };
            (id, count) = (element, count.saturating_mul(length.unwrap_or(u64::MAX)));
        }
        match *self.form(id) {
            TypeForm::Pointer(inner) => {
                Field { count, is_pointer: true, target: target(inner), ..Field::default() }
            }
            _ => Field { count, target: target(id), ..Field::default() },
        }
    }

    fn way(
        &mut self,
        id: TypeId,
        names: &[String],
        secret: u32,
        span: &Span,
    ) -> Result<Way, Diagnostic> {
        let field = self.flat(id);
        let Some((name, rest)) = names.split_first() else {
            return Ok(Way {
                field: Field { secret: Some(secret), ..field },
                end: id,
                passes_pointer: false,
            });
        };
        let record = field.target - target(0);
        let members = self.members_of(record, NESTING_LIMIT);
        let Some(&(_, offset, kind)) = members.iter().find(|it| it.0 == *name) else {
            let mistake = Diagnostic::new(span, format!("there is no member `{name}` here"));
            return Err(mistake.suggest(closest(name, members.iter().map(|it| &*it.0))));
        };
        let inner = self.way(kind, rest, secret, span)?;
        let size = self.types.nodes[record as usize].size;
        self.paths.push(Type { size, fields: vec![Field { offset, ..inner.field }] });
        let passes_pointer = inner.passes_pointer || field.is_pointer;
        Ok(Way {
            field: Field { target: PATH | (self.paths.len() as u32 - 1), ..field },
            end: inner.end,
            passes_pointer,
        })
    }

    /// A record's members, with those of its bases and of its unnamed members.
    fn members_of(&self, id: TypeId, depth: usize) -> Vec<(String, u64, TypeId)> {
        let (TypeForm::Record(members), 1..) = (self.form(id), depth) else { return Vec::new() };
        let unnamed = members.iter().filter(|it| it.0.is_empty()).flat_map(|&(_, start, kind)| {
            self.members_of(kind, depth - 1)
                .into_iter()
                .map(move |(name, offset, kind)| (name, start + offset, kind))
        });
        members.iter().cloned().chain(unnamed).collect()
    }

    fn graph(mut self) -> Graph {
        let (mut handlers, mut roots) = (Vec::new(), std::mem::take(&mut self.roots));
        if !self.members.is_empty() {
            let is_named = |id| self.members.iter().any(|member| member.0 == id);
            handlers = self.types.handlers(|id| self.holds(id, NESTING_LIMIT, &is_named));
            for (id, _) in self.program.all_variables() {
                let kind = self.types.of_variable(id);
                roots.extend(self.root(id, self.flat(kind)));
            }
        }
        let any_pointer =
            Field { count: 1, is_pointer: true, target: Graph::UNKNOWN, ..Field::default() };
        let mut types = vec![Type::default(), Type { size: 8, fields: vec![any_pointer] }];
        types.extend((0..).zip(&self.types.nodes).map(|(id, node)| Type {
            size: node.size,
            fields: match &node.form {
                TypeForm::Plain => Vec::new(),
                TypeForm::Record(members) => {
                    members.iter().map(|it| Field { offset: it.1, ..self.flat(it.2) }).collect()
                }
                _ => vec![self.flat(id)],
            },
        }));
        for &(id, field) in &self.members {
            types[target(id) as usize].fields.push(field);
        }
        let first_path = types.len() as u32;
        types.append(&mut self.paths);
        for field in types.iter_mut().flat_map(|it| &mut it.fields).chain(&mut roots) {
            if field.target & PATH != 0 {
                field.target = first_path + (field.target & !PATH);
            }
        }
        let makers = handlers.into_iter().map(|(code, id)| Maker {
            start: code.start,
            end: code.end,
            target: target(id),
        });
        pruned(Graph { names: Vec::new(), types, roots, makers: makers.collect() })
    }
}

/// Drops the fields that neither lead to a secret nor can be part of one, so that a walk is short.
fn pruned(mut graph: Graph) -> Graph {
    let mut users = vec![Vec::new(); graph.types.len()];
    let mut uses = vec![Vec::new(); graph.types.len()];
    let (mut holders, mut contents) = (Vec::new(), vec![Graph::ANY_POINTER]);
    for (id, kind) in (0..).zip(&graph.types) {
        for field in &kind.fields {
            users[field.target as usize].push(id);
            uses[id as usize].push(field.target);
            holders.extend(field.secret.map(|_| id));
            contents.extend(field.secret.map(|_| field.target));
        }
    }
    contents.extend(graph.roots.iter().filter_map(|root| root.secret.map(|_| root.target)));
    let closure = |mut pending: Vec<u32>, edges: &[Vec<u32>]| {
        let mut is_in = vec![false; edges.len()];
        while let Some(id) = pending.pop() {
            if !std::mem::replace(&mut is_in[id as usize], true) {
                pending.extend(&edges[id as usize]);
            }
        }
        is_in
    };
    let (leads, is_content) = (closure(holders, &users), closure(contents, &uses));
    let is_on_the_way = |field: &Field| field.secret.is_some() || leads[field.target as usize];
    for (kind, _) in graph.types.iter_mut().zip(is_content).filter(|it| !it.1) {
        kind.fields.retain(is_on_the_way);
    }
    graph.roots.retain(is_on_the_way);
    graph
}
