"""The English of every warning and note, by its kind. A message names the cause, then the remedy.

A message is a template for `str.format`, or a function of the facts.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

Messages: TypeAlias = dict[str, str | Callable[..., str]]

_AUGMENTED = "fewer unknowns will be caught; use the transform that new inputs will get"
_NEAR_DUPLICATES = "many bank rows have near-duplicates, such as other views or frames"
_RENUMBER = "number the classes as for fit; with ImageFolder, both need the same subfolders"
_SEPARATE_ROWS = "hold out no share, and calibrate on separate rows"
_NAME_A_LAYER = "name a layer that gives one vector for each sample with layer="
_CANNOT_TELL = "cannot tell whether the network returns logits or an embedding, and took it for"
_NEAR_CHANCE = (
    "the network's accuracy on the fitted data is {accuracy:.1%}, near chance however the labels "
    "are numbered; check the preprocessing and the weights. If the labels are not the network's "
    "classes, "
)


def _leak(copies: int, n: int, share_in_bank: float, were_dropped: bool) -> str:
    text = f"{copies} of the {n} calibration rows are in the bank, or nearly so"
    if share_in_bank < 1:
        text += f", and max_bank kept only {share_in_bank:.1%} of the fitted rows"
    text += ", and were left out" if were_dropped else ", so too many new inputs may be rejected"
    return f"{text}; calibrate on data that was held out from fit and from the network's training"


DATA_WARNINGS: Messages = {
    # Images.
    "augmentation": "{changed} of {n} samples of the {data} changed when read again, so random "
    "augmentation is on, and " + _AUGMENTED,
    "new_when_read_again": "{new} of {n} samples of the {data} were new when read again. Unless "
    "the loader draws from a larger set, random augmentation is on, and " + _AUGMENTED,
    "cropped": "the centre crop cuts off over {share:.0%} of the length of {count:,} of the {n:,} "
    "images, so anything at their ends is missed; fit with crop=False or --crop none to keep whole "
    "images",
    "no_value_range": "the values of {count:,} of the {n:,} images are 16-bit or floats, but no "
    "range was chosen for them at fit, so each is scaled from 0 to 1, 255 or 65535 by a guess; fit "
    "on such images, or give a Preprocessing with a value_range, or --range",
    "clipped": "the values of {count:,} of the {n:,} images are 16-bit or floats, which "
    "ImageFolder cuts down to 8 bits; fit on the folder's path instead, which chooses a range for "
    "them",
    "other_transform": "the {data} are prepared ({theirs}) otherwise than the model's other images "
    "({ours}), which shifts the scores; use one transform for all",
    "other_size": "the network gets images of {size} pixels, but all that the head knows had "
    "{fitted}, so alpha may not hold; resize them to that, or add a Resize to the preprocessing",
    "other_scale": "the images are prepared otherwise than the head expects: their values run "
    "{given}, and not {expected}. That shifts every score; give all tensors the same "
    "normalisation, and never pixels from 0 to 255 in its place",
    "uneven_sampler": "the sampler of the {data}, a {sampler}, draws some samples more than once "
    "or leaves some out, so they are unlike new inputs, and alpha may not hold; pass the data set "
    "itself, or a loader with no sampler",
    "samples_left_out": "the loader of the {data} gave only {count:,} of its {n:,} samples; turn "
    "drop_last off, or pass the data set itself",
    "one_share": "the loader gives only one process's share of its data, and the others' cannot be "
    "fetched, so the result is of that share alone; pass a loader with no such sampler, or a plain "
    "DistributedSampler after torch.distributed.init_process_group",
    "unreadable_images": "{count} of {n} images {where} are unreadable and were left out; {first}",
    "classes_further_down": "{root} has only one subfolder, so all its images count as one class; "
    "if the classes are {subfolders}, further down, give {folder}",
    "masks": "{count:,} of the {n:,} images are named after other ones, such as {example}, and are "
    "learnt like those; if they are masks or thumbnails, move them, or list the others in a table",
    "unused_table": "the labels in {table} are not used, so the images count as one class: "
    "{reason}",
    "pooled_loaders": "the evaluation loaders are pooled as known, but {odd} is plainly unlike "
    "{usual}, which would hide unknowns; say what it is with {keyword}={{{odd!r}: 'unknown'}}, or "
    "'ignore'",
    # Tables and labels.
    "index": "the column {column!r} is pandas's index, but counts as a feature, so new rows may "
    "all be rejected; drop it, or pass table.to_pandas()",
    "counter_column": "the column {column!r} seems to number the rows, but counts as a feature, so "
    "new rows may all be rejected; name it with name_column= or ignore_columns=, which are "
    "--name-column and --ignore-columns",
    "missing_label": "{path} has the label {label!r} in row {row}, and it counts as a class; if it "
    "is a missing value, drop such rows",
    "missing_group": "the group of {count:,} sample(s) is missing, such as {cell!r} in row {row}, "
    "and those count as one group; give each its group, which may be its own",
    "uneven_lines": "{count:,} line(s) of {path} have more or fewer cells than its header, such as "
    "line {line}, so their labels may be from another column; complete them, and quote any cell "
    "that holds the delimiter",
    "similar_class_names": "{first!r} and {second!r} count as two classes; if they are one, spell "
    "them alike",
    "merged_classes": "the parts of the ConcatDataset of the {data} number their classes "
    "differently: label {label} is {first!r} in one and {second!r} in another, and they count as "
    "one class; give all the same subfolders, or pass a list of the folders' paths",
    "no_labels": "the {data} are read without labels, though the entry {entry} of their batches "
    "looks like classes; if it is, yield (inputs, labels), or name it 'labels'",
    "other_labels": "the labels of the {data} do not look like classes, but {entry} of their "
    "batches does; if that holds the labels, yield (inputs, labels), with nothing between them",
    "foreign_known": "{count:,} of the {n:,} known samples are of classes that the head does not "
    "have, such as {label}, so the figures count unknowns as known; give them the label -1",
    "low_accuracy": _NEAR_CHANCE + "there is nothing to do",
    "low_accuracy_of_outputs": _NEAR_CHANCE + "pass labels='data', or output='embedding' if its "
    "final layer is a projection",
    "low_accuracy_of_layer": _NEAR_CHANCE + "use GEVC",
    "flat_logits": _CANNOT_TELL + " logits, though they are flat and not numbered like the labels; "
    "pass output='logits' or output='embedding' to settle it. labels='data' makes each label one "
    "of your classes either way",
    # The bank.
    "unclear_normalization": "some columns vary far less than the others, and each was "
    "standardised, as suits a table in mixed units. For embeddings with dead channels that hides "
    "unknowns; say which it is with normalize='standardize' or normalize='l2', or --normalize",
    "near_duplicates": _NEAR_DUPLICATES + "; {removed:,} of {n:,} were left out as copies. Keep "
    "each such group on one side when you split off calibration data",
    "near_duplicates_in_shards": _NEAR_DUPLICATES + ", so too many inputs will be rejected; keep "
    "one of each",
    "near_duplicates_needed": _NEAR_DUPLICATES + ", and without them {error}",
    "lone_rows": "{count:,} of the {n:,} fitted rows are alone in their class, so the head cannot "
    "tell how much a class varies, and accepts most unknowns until you calibrate it on further "
    "samples of known classes",
    # Calibration.
    "leak": _leak,
    "added": "{count} of the {n} calibration rows are in the bank since partial_fit, and are "
    "scored as if they were not, which keeps alpha only roughly; calibrate on rows that were never "
    "fitted",
    "traffic": "{count:,} of the rows given to adapt as traffic are calibration rows too; they are "
    "scored as if left out, which keeps alpha only roughly, so keep the two sets apart",
    "traffic_dropped": "the traffic is not used: learning from it takes {share:.0%} of the "
    "calibration samples for unknowns, so far fewer real ones would be detected; give examples as "
    "unknown= instead",
    "taught_shift": "the samples of {name} seem to be several known classes that have moved "
    "together, as behind a changed camera, and teaching them as one would lower the accuracy; if "
    "so, forget {name}, and mend the inputs or teach them under their own classes",
    "known_traffic": "adapt has taken known inputs in the traffic for unknowns: {share:.0%} of the "
    "calibration rows resemble them, so far fewer real unknowns will be caught; call "
    'reset_adaptation("traffic"), and give examples as unknown= instead',
    "calibration_rows_as_unknown": "{count:,} of the rows given to adapt as unknown are "
    "calibration rows too, and are not learnt from, as that would void the guarantee; keep the two "
    "sets apart",
    "foreign": "{count} of the {n} calibration rows are of classes that the head was not fitted "
    "on, and were left out, as they would hide unknowns; fit on those classes too, or give them "
    "the label -1",
    "renumbered_labels": "{count} of the {n} calibration labels are numbered otherwise than the "
    "bank's, such as {given} for its class {label}, and were renumbered; " + _RENUMBER,
    "replaced_labels": "only {agreement:.0%} of the calibration labels are those of the nearest "
    "bank rows, which were taken in their place; " + _RENUMBER,
    "few_calibration_rows": "with {n} calibration rows, alpha={alpha:g} rests on an approximate "
    "tail; pass at least {needed} rows for a guarantee",
    "few_calibration_groups": "with {n} groups of calibration samples, alpha={alpha:g} rests on an "
    "approximate tail, and fewer unknowns are detected; pass at least {needed} groups for a "
    "guarantee",
    "missing_classes": "the calibration samples lack {count:,} of the {n:,} fitted classes "
    "({classes}), of which far more than alpha may be rejected; calibrate on a fair sample of all. "
    "In Lightning, check limit_val_batches",
    "few_rows_in_a_class": "with {n} calibration rows for some classes, alpha={alpha:g} rests on "
    "an approximate tail; calibrate again, which pools the classes with under {needed}",
    "overlapping_windows": "the rows are overlapping windows of one signal, so the last ones were "
    "held out in place of a random share. Overlapping rows are not independent, so alpha holds "
    "only roughly; " + _SEPARATE_ROWS,
    "sequence": "many rows lie nearest to the one before or after them, as in a sequence of frames "
    "or windows. A share of such rows is not really held out, so far more than alpha may be "
    "rejected; name each clip or subject with groups= or --groups, or " + _SEPARATE_ROWS,
    "shared_groups": "{count:,} of the {n:,} calibration rows are of groups that were fitted too, "
    "so more than alpha of new groups' inputs may be rejected; split the data by group, as a share "
    "such as calibration=0.2 does",
    "same_subjects": "many held-out samples lie far closer to a few fitted ones than "
    "to the rest of their class, as images of one subject do (a patient, a product, a clip). If "
    "new inputs are of other subjects, far more than alpha will be rejected; name the subjects "
    "with groups=, or --groups",
    "supervised_step": "the pipeline's step {step!r} has learnt from the labels of all these rows, "
    "so none is held out, and more than alpha may be rejected; set calibration=None, and call "
    "calibrate on separate rows",
    "maybe_trained_on": "the calibration samples are a fraction of the fitted data, whose classes "
    "the network knows. If it was trained on them, far more than alpha will be rejected; pass "
    "samples that it has never seen as calibration= or --calibration",
}

OTHER_WARNINGS: Messages = {
    # Networks.
    "unclear_output": _CANNOT_TELL + " {guess}, as {reason}; pass output='logits' or "
    "output='embedding' to settle it",
    "averaged_logits": "the network gives scores for each box, pixel or token. They are averaged "
    "into one vector, in which a small unknown part hardly shows; score each part's own embedding "
    "with a bare head, or name a layer with layer=, or pass output='embedding'",
    "assumed_pooler": "the head does not say what it was fitted on, so the network's pooler_output "
    "is assumed; pass layer={tokens!r} for the mean of the tokens, or layer='pooler'",
    "assumed_layer": "found no layer that the logits are computed from alone, and took the input "
    "of {layer!r} for the embedding; name the layer that gives it with layer=",
    "mask_too_short": "the layer gives more positions than the mask has, so padding enters their "
    "mean; " + _NAME_A_LAYER,
    "mask_too_long": "the layer gives fewer positions than the mask has, and they are assumed to "
    "be spread evenly over the input, to leave out padding; if they are not, " + _NAME_A_LAYER,
    "no_bfloat16": "this {device} has no instructions for bfloat16, which would be many times "
    "slower, so the network runs in float32; set the precision to float32 to silence this",
    "other_network": "the head does not fit this network: {mismatch}; load the weights that it was "
    "fitted with before attaching it, or fit a new head",
    "network_changed": "the network gives other embeddings than when the head was fitted: its "
    "weights or BatchNorm statistics have changed, or it is random. Far more than alpha may be "
    "rejected; fit the head again, or load the weights that it was fitted with",
    "random_network": "the network gives one sample another embedding each time, even in eval "
    "mode, so decisions change from call to call; turn its dropout or noise off there, as with "
    "F.dropout(x, training=self.training)",
    "depends_on_batch": "a sample's embedding depends on the others in its batch, so alpha does "
    "not hold for other batches or for single samples; look for a BatchNorm without running "
    "statistics, or a layer that mixes the batch axis, such as attention without batch_first=True",
    "other_final_layer": "the linear layer given to Fused does not reproduce the network's logits "
    "from the embeddings; leave it out, as in attach(classifier, Fused()), or use GEVC",
    "several_networks": "{weights} holds several networks that fit. That under {taken!r} is taken, "
    "and not {others}; say which is meant, as in the weights {weights}:{taken}",
    "weights_dropped": "{weights} holds {names} too, which the network has no place for. If that "
    "is your classifier, build the whole network in FILE.py:FUNCTION; if not, give the weights as "
    "{weights}:{key}",
    "idle_gpu": "the network runs on the CPU, while a GPU ({device}) is idle; pass device='auto' "
    "to attach, or device='cpu' to silence this",
    # Several processes.
    "no_process_group": "this is one of several processes, but each embeds all the images; to "
    "share them, call torch.distributed.init_process_group first",
    "ranks_absent": "not all ranks made this call within {seconds:g} seconds, so this one embeds "
    "all the images itself; to share them, make the call on every rank",
    "ranks_differ": "the ranks' networks differ, so each embeds all the images itself, and gets a "
    "result of its own; give all the same weights, also those of BatchNorm's running statistics",
    # Preprocessing.
    "padded_in_timm": "timm pads the images for {name}; here their centre is cropped instead",
    "unrecorded_preprocessing": "the head does not record how its images were prepared, so the "
    "network's default is assumed; pass the preprocessing that it was fitted with as "
    "preprocessing=",
    "other_preprocessing": "the images are prepared ({given}) otherwise than those that the head "
    "was fitted on ({recorded}), so alpha may not hold; use one way, or fit again",
    "assumed_preprocessing": "the {silent} does not record how its images are prepared, so this is "
    "assumed: {steps}. If that is wrong, give --resize, --crop, --mean, --std and --interpolation",
    # Labels.
    "numbered_by_outputs": "label is the index of the network's top output, but {relation}; pass "
    "labels='data' to get one of your classes, or labels='outputs' to keep the index",
    "numbered_by_data": "the head's classes do not match the network's outputs, so `label` is one "
    "of the classes, as on the command line; pass labels='data' to confirm that, or "
    "labels='outputs' for the index of the top output",
    "shared_number": "the new class {label} will be given the same label as output {label}, which "
    "is class {owner}; number new classes from {outputs} up",
    "labels_without_logits": "the model labels an image by the network's logits, which this head "
    "cannot compute, so it may give the image's embedding another label; give the images to the "
    "model, or fit Fused on a network that ends in a linear layer. Scores and verdicts are the "
    "same",
    # Text tables.
    "assumed_encoding": "{path} is not UTF-8, and is read as cp1252; if names look wrong, give "
    "encoding= or --encoding",
    "assumed_thousands": "{cell} in {path} is read as thousands, since the fitted table had "
    "decimal commas; if that is wrong, give decimal= or --decimal",
    "assumed_header": "line {line} of {path} has only numbers, but is taken for its header",
    "unclosed_quote": "the quote in line {line} of {path} is not closed there, and is read as a "
    "plain character, since the next lines are whole rows",
    "columns_by_order": "{nameless} has no column names, so the columns of {path} are taken in "
    "their order",
    # The rest.
    "labels_as_scores": "{name} holds only 0 and 1, like the labels that scikit-learn takes; this "
    "takes the scores of known and of unknown samples, as in (scores[y == 0], scores[y == 1])",
    "baselines_without_unknowns": "there are no unknown samples to compare the baselines on, so "
    "they are left out; give some as unknown=",
    "stale_calibration": "this head was saved without its calibration rows, so its calibration "
    "cannot follow the bank; call calibrate again",
    "cache_not_written": "cannot use the cache in {folder} ({error}), so these images will be "
    "embedded again next time; delete it if it is damaged, or give a folder that can be written",
    "review_rule_lapsed": "the review rule no longer holds, and keeps its old threshold: {reason}",
    "budget_not_held_out": "the head has seen some of its calibration samples, so max_error is an "
    "aim and no guarantee; calibrate on new samples",
    "faiss_failed": "FAISS failed ({error}), so torch searches; backend='torch' skips the try",
    "numba_failed": "Numba cannot be loaded or run ({error}), so searches are slower; set "
    "NUMBA_CACHE_DIR to an empty folder that is writable, or reinstall numba",
    "onnx_not_run": "onnxruntime cannot run the graph here ({error}); compare it with the model "
    "yourself",
    "onnx_differs": "the exported graph differs from the model on {count} of {n} {samples}, so "
    "alpha may not hold in it. float32 may be too coarse for these values: centre and scale them "
    "first, or use torch.export, which keeps float64",
    "onnx_labels_differ": "{agreement} That is less than usual. If the images are large JPEGs, fit "
    "with Preprocessing(..., draft=False), so that the model decodes them in full too",
    "no_validation": "OpenSetCallback has nothing to do in fit; add validation data and "
    "validation_step",
    "test_fits_head": "no head has been fitted on the weights that are tested, so one is fitted "
    "now, and calibrated on {calibration}. The figures are not those of a saved model; for that, "
    "test with the ckpt_path of a checkpoint from just after a validation",
    "two_accuracies": "the accuracy is {logged:.1%} with labels='data', which is logged and which "
    "the command line uses, but {other:.1%} by the network's top output, as in validation and "
    "load_classifier; pass labels= to OpenSetCallback to have one everywhere",
    "rescaled_in_training": "training_step rescales the images, but {step} does not run the "
    "network, so OpenSetCallback embeds them as the loaders give them, and its figures may be "
    "wrong; run the network in {step} as in training, or normalise in forward",
    "changed_before_network": "the head was fitted on images that {changer} had changed, but this "
    "model runs only the network, so it would misjudge the loaders' images; apply that change "
    "first, give all the steps from a PIL image as preprocessing=, or move it into forward",
    "keyword_of_module": "{name}= goes to {module}, which takes it too, and not to the model; for "
    "that, pass an instance of {module} in place of the class",
}

NOTES: Messages = {
    "unreadable_image": "cannot read {image}: {reason}",
    "unreadable_count": "{count} of {n} images {where} are unreadable",
    "other_files": "passed over {count} file(s) {where} that are no images: {first}",
    "linked_again": "passed over {count} link(s) to folders that are read already, such as {first}",
    "traffic_unlike_bank": "adapt has learnt nothing from the traffic: {share:.0%} of its most "
    "ordinary inputs differ from the fitted ones as unknowns would, so the two cannot be told "
    "apart; give examples as unknown= instead",
    "shift": "{count:,} samples seem to be known classes that have moved together, and are in no "
    "group; find_candidates shows them",
    "labels_from_table": "taking the classes from {table}",
    "other_folder": "the paths in {table} lead to no files here, and are read from a folder of "
    "another name: {cell} as {file}",
    "classifier_taken": "taking {layer!r} in {weights} as the network's final layer",
    "cache_outdated": "some embeddings in {folder} are not what the network gives now, and are "
    "made again",
    "smaller_batches": "memory ran out, so the network now takes {size} at a time",
    "no_header": "{path} has no header, so its columns go by their numbers, from 0",
    "negative_labels": "{count:,} rows have a negative label, which marks an unknown, and are left "
    "out; if they are a class, number the classes from 0, or give them names",
    "held_out": "holding out {count:,} samples to calibrate on. The network must not have trained "
    "on them; if it has, more than alpha will be rejected",
    "unnamed_group": "{name} keeps that name as a class; to give it another, forget it and teach "
    "it again",
    "added_to_class": "Added to {name}: {count:,} samples.",
    "waiting": "waiting for another command, which is changing {path}",
    "sampled_traffic": "looking for groups in a sample of {sample:,} of the {n:,} inputs; each of "
    "the others gets the group of its nearest one there",
    "taught_not_covered": "alpha covers a new class only if some of it was held out, and it was "
    "taught from a fair sample, which a group from discover is not. To cover it, calibrate on new "
    "samples of all classes, with calibrate or evt-torch calibrate HEAD FOLDER",
    "taught_class": "Taught {name}: {count:,} samples.",
    "taught_and_calibrated": "Taught {name}: {count:,} samples; {held_out:,} more were held out to "
    "calibrate, and {rejected} of those are rejected.",
}

# What head files call a warning, where that is not its kind. These never change.
SAVED_KEYS = {
    "augmentation": "augmentation of the {data}",
    "new_when_read_again": "augmentation of the {data}",
    "counter_column": "counter {column}",
    "clipped": "depth of the {data}",
    "uneven_sampler": "sampler of the {data}",
    "other_transform": "preprocessing of the {data}",
    "low_accuracy": "accuracy",
    "low_accuracy_of_outputs": "accuracy",
    "low_accuracy_of_layer": "accuracy",
    "flat_logits": "output",
    "near_duplicates": "twins",
    "near_duplicates_in_shards": "twins",
    "near_duplicates_needed": "twins",
    "renumbered_labels": "labels",
    "replaced_labels": "labels",
    "overlapping_windows": "sequence",
    "same_subjects": "sequence",
}


_CONTROL_CODE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")  # all but the tab and the line feed


def in_english(kind: str, facts: Mapping[str, Any]) -> str:
    """Return the message of this `kind`, with its `facts` filled in."""
    message = DATA_WARNINGS.get(kind) or OTHER_WARNINGS.get(kind) or NOTES[kind]
    return printable(message.format(**facts) if isinstance(message, str) else message(**facts))


def printable(text: str) -> str:
    """Return `text` with escapes for control codes, which a name could send to a terminal."""
    return _CONTROL_CODE.sub(lambda match: ascii(match[0])[1:-1], text)


def list_some(items: Sequence[Any], limit: int = 6) -> str:
    """Return `items` as text. If there are more than `limit`, the middle is left out."""
    shown = [*items[: limit - 3], "...", items[-1]] if len(items) > limit else items
    return ", ".join(map(str, shown))
