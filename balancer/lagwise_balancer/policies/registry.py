"""Collects the policies' declarations, and builds a picker from a name."""

from importlib import import_module, resources

from lagwise_balancer.common.errors import InputError, suggest
from lagwise_balancer.estimators.factory import PROMPT_ESTIMATES, make_estimates, make_ledgers
from lagwise_balancer.model.distributions import Lognormal
from lagwise_balancer.model.rng import Rng
from lagwise_balancer.model.streams import Drawn
from lagwise_balancer.model.system import System
from lagwise_balancer.policies import builtin, custom
from lagwise_balancer.policies.declaration import Declaration, PolicyChoice
from lagwise_balancer.policies.hooks import Hooks
from lagwise_balancer.policies.picker import Picker
from lagwise_balancer.policies.policy import CallbackPolicy

# Only the order in which `lagwise policies` lists the modules. Any other module follows these.
_LISTING_ORDER = (
    *("random_split", "round_robin", "shortest_queue", "power_of_d", "jiq", "own_jobs"),
    *("jsq_polled", "peak_ewma", "prequal", "auto", "bounded_hash", "llm", "llm_rivals"),
    *("vita", "g_vita", "c_mu", "lava", "sita", "lwl", "least_cost", "fpi_rr"),
)


def _collect() -> dict[str, Declaration]:
    # By source file, since a binary can outlive its module.
    modules = {
        entry.name.removesuffix(".py")
        for entry in resources.files(builtin).iterdir()
        if entry.name.endswith(".py") or (entry / "__init__.py").is_file()
    }
    others = sorted(name for name in modules - {*_LISTING_ORDER} if name[0].isalpha())
    found: dict[str, Declaration] = {}
    for module in (*_LISTING_ORDER, *others):
        for declaration in import_module(f"{builtin.__name__}.{module}").POLICIES:
            if found.setdefault(declaration.name, declaration) is not declaration:
                raise RuntimeError(f"{module} declares {declaration.name!r} a second time")
    return found


BUILT_IN = _collect()


def look_up(name: str) -> Declaration:
    if name in BUILT_IN:
        return BUILT_IN[name]
    if ":" not in name:
        raise InputError(
            f"policy {name!r} is unknown; {suggest(name, [*BUILT_IN, 'module:Class'])}"
        )
    return custom.declare(name)


def seed_of(dispatcher: int, seed: int) -> int:
    """Each dispatcher has random numbers of its own."""
    return seed + dispatcher * 2**40


def estimate_of(choice: PolicyChoice) -> str | None:
    if "estimate" in choice.parameters:
        return custom.estimate_name(choice.parameters["estimate"])
    return look_up(choice.name).estimate


def reads_prompts(choice: PolicyChoice) -> bool:
    return estimate_of(choice) in PROMPT_ESTIMATES


def own_classes(choice: PolicyChoice) -> list[str]:
    """The users' classes that it names. Nothing is imported to tell."""
    estimate = custom.estimate_name(choice.parameters.get("estimate", "naive"))
    return [name for name in (choice.name, estimate) if ":" in name]


def build_picker(choice: PolicyChoice, system: System, seed: int) -> Picker:
    """A picker that has had no report yet. Equal arguments give pickers that decide alike."""
    declaration = look_up(choice.name)
    declaration.check_keys(choice.parameters)
    given = dict(choice.parameters)
    stated_estimate = given.pop("estimate", None)
    estimate = estimate_of(choice)
    if reads_prompts(choice) and not system.relays_responses:
        raise InputError(
            f"policy {choice.name!r} reads prompts, so it must see each response end; set "
            "dispatcher.mode to proxy"
        )
    if declaration.planner is not None:
        given["plan"] = choice.plan
    policy = declaration.build(system, **given)
    hooks, is_own = Hooks(estimate), ":" in (estimate or "")
    if is_own:
        estimates = custom.own_estimates(str(estimate), stated_estimate, system, hooks)
    else:
        estimates = policy.own_estimates() or make_estimates(estimate, system)
    listens = isinstance(policy, CallbackPolicy) and hooks.listen(
        f"policy {choice.name!r}", policy.instance, range(len(estimates))
    )
    picker = Picker(
        policy,
        estimate,
        estimates,
        make_ledgers(system, declaration.sees_size) if declaration.tracks_jobs else [],
        system,
        declaration.sees_size,
        Rng(seed, "policy"),
    )
    picker.hooks = hooks if is_own or listens else None
    picker.decision.sees_age = declaration.sees_age
    picker.decision.priced = system.servers if declaration.sees_fees else []
    if system.size_noise:
        picker.size_errors = Drawn(Lognormal(1.0, system.size_noise), Rng(seed, "size noise"))
    return picker
