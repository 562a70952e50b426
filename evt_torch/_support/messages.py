"""The English of every warning and note, by its kind. A message names the cause, then the remedy.

A message is a template for `str.format`, or a function of the facts.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

Messages: TypeAlias = dict[str, str | Callable[..., str]]

_AUGMENTED = "fewer unknown inputs will be detected; use the transform that new inputs will get"
_NEAR_DUPLICATES = "many fitted samples have near-duplicates, such as other views or video frames"
_RENUMBER = "number the classes as for fit; with ImageFolder, both need the same subfolders"
_SEPARATE_ROWS = "calibrate on separate data, and not on a fraction of the fitted data"
_NAME_A_LAYER = "name a layer that gives one vector for each sample with layer="
_CANNOT_TELL = "cannot tell whether the network returns logits or an embedding, and took it for"
_NEAR_CHANCE = (
    "the network's accuracy on the fitted data is {accuracy:.1%}, near chance however the labels "
    "are numbered; check the preprocessing and the weights. If the labels are not the network's "
    "classes, "
)


def _leak(copies: int, n: int, share_in_bank: float, were_dropped: bool) -> str:
    text = f"{copies} of the {n} calibration samples are copies or near-copies of fitted samples"
    if share_in_bank < 1:
        text += f", and max_bank kept only {share_in_bank:.1%} of the fitted samples"
    text += ", and were left out" if were_dropped else ", so too many new inputs may be rejected"
    return f"{text}; calibrate on data that was held out from fit and from the network's training"


DATA_WARNINGS: Messages = {
    # Images.
    "augmentation": "{changed} of {n} samples of the {data} changed when read again, so random "
    "augmentation is on, and " + _AUGMENTED,
    "new_when_read_again": "{new} of {n} samples of the {data} were new when read again. Unless "
    "the loader draws from a larger set, random augmentation is on, and " + _AUGMENTED,
    "cropped": "the centre crop cuts off over {share:.0%} of the length of {count:,} of the {n:,} "
    "images, so anything near their ends is missed; fit with crop=False to keep whole images",
    "no_value_range": "the values of {count:,} of the {n:,} images are 16-bit or floats, but no "
    "range was chosen for them at fit, so each is scaled from 0 to 1, 255 or 65535 by a guess; fit "
    "on such images, or give the range as value_range= in evt.Preprocessing",
    "clipped": "the values of {count:,} of the {n:,} images are 16-bit or floats, which "
    "ImageFolder cuts down to 8 bits; fit on the folder's path instead, which chooses a range for "
    "them",
    "other_transform": "the {data} are preprocessed ({theirs}) differently from the model's other "
    "images ({ours}), which shifts the scores; use one transform for all",
    "other_size": "the network gets images of {size} pixels, but all fitted images had {fitted}, "
    "so alpha may not hold; resize them to that, or let the preprocessing resize them",
    "other_scale": "the images are normalised differently from the fitted ones: their values run "
    "{given}, and not {expected}. That shifts every score; normalise all tensors in the same way, "
    "and do not pass raw pixels from 0 to 255",
    "uneven_sampler": "the sampler of the {data}, a {sampler}, draws some samples more than once "
    "or leaves some out, so they are unlike new inputs, and alpha may not hold; pass the data set "
    "itself, or a loader with no sampler",
    "samples_left_out": "the loader of the {data} gave only {count:,} of its {n:,} samples; turn "
    "drop_last off, or pass the data set itself",
    "one_share": "the loader gives only one process's shard of its data, and the other shards "
    "cannot be fetched, so the result covers only that shard; pass a loader with no such sampler, "
    "or a plain DistributedSampler after torch.distributed.init_process_group",
    "unreadable_images": "{count} of {n} images {where} are unreadable and were left out; {first}",
    "classes_further_down": "{root} has only one subfolder, so all its images count as one class; "
    "if the classes are {subfolders}, which lie further down, give the folder {folder}",
    "masks": "{count:,} of the {n:,} images are named after other images, such as {example}, and "
    "are fitted like them; if they are masks or thumbnails, move them away, or list the real "
    "images in a table",
    "unused_table": "the labels in {table} are not used, so the images count as one class: "
    "{reason}",
    "pooled_loaders": "all evaluation loaders count as known, but {odd} is clearly unlike {usual}, "
    "so it may hold unknown samples; give its role with {keyword}={{{odd!r}: 'unknown'}}, or "
    "'ignore'",
    # Tables and labels.
    "index": "the column {column!r} is pandas's index, but counts as a feature, so new rows may "
    "all be rejected; drop it, or pass table.to_pandas()",
    "counter_column": "the column {column!r} seems to number the rows, but counts as a feature, so "
    "new rows may all be rejected; name it with name_column= or ignore_columns=",
    "missing_label": "{path} has the label {label!r} in row {row}, and it counts as a class; if it "
    "is a missing value, drop such rows",
    "missing_group": "the group of {count:,} sample(s) is missing, such as {cell!r} in row {row}, "
    "and these samples count as one group; give each sample a group, which may hold only that "
    "sample",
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
    "have, such as {label}, so the figures count unknown samples as known; give them the label -1",
    "low_accuracy": _NEAR_CHANCE + "there is nothing to do",
    "low_accuracy_of_outputs": _NEAR_CHANCE + "pass labels='data', or output='embedding' if its "
    "final layer is a projection",
    "low_accuracy_of_layer": _NEAR_CHANCE + "use GEVC",
    "flat_logits": _CANNOT_TELL + " logits, though they are flat and not numbered like the labels; "
    "pass output='logits' or output='embedding' to say which it is. With labels='data', each label "
    "is one of your classes in both cases",
    # The bank.
    "unclear_normalization": "some features vary far less than the others, so each feature was "
    "standardised. That suits a table in mixed units, but it hides unknown samples in embeddings "
    "with dead channels; pass normalize='standardize' for a table, or normalize='l2' for "
    "embeddings",
    "near_duplicates": _NEAR_DUPLICATES + "; {removed:,} of {n:,} were left out as copies. When "
    "you split off calibration data, keep a sample and its near-duplicates on the same side",
    "near_duplicates_in_shards": _NEAR_DUPLICATES + ", so too many inputs will be rejected; keep "
    "one of each",
    "near_duplicates_needed": _NEAR_DUPLICATES + ", and without them {error}",
    "lone_rows": "{count:,} of the {n:,} fitted samples are the only one of their class, so the "
    "head cannot tell how much a class varies, and accepts most unknown inputs; calibrate it on "
    "further samples of known classes",
    # Calibration.
    "leak": _leak,
    "added": "{count} of the {n} calibration samples were also added by partial_fit. They are "
    "scored as if they had not been, so alpha holds only roughly; calibrate on samples that were "
    "never fitted",
    "traffic": "{count:,} of the unlabelled samples given to adapt are also calibration samples. "
    "They are scored as if adapt had not seen them, so alpha holds only roughly; keep the two sets "
    "apart",
    "traffic_dropped": "the unlabelled data is not used: after learning from it, {share:.0%} of "
    "the calibration samples would look unknown, so far fewer real unknown inputs would be "
    "detected; give examples with unknown= instead",
    "taught_shift": "the samples of {name} seem to be several known classes that have shifted "
    "together, for example after a change of camera. Teaching them as one class lowers the "
    "accuracy; if that is what they are, forget {name}, and then fix the inputs or teach them "
    "under their own classes",
    "known_traffic": "adapt has mistaken known inputs in the unlabelled data for unknown ones: "
    "{share:.0%} of the calibration samples resemble them, so far fewer real unknown inputs will "
    'be detected; call reset_adaptation("traffic"), and give examples with unknown= instead',
    "calibration_rows_as_unknown": "{count:,} of the unknown examples given to adapt are also "
    "calibration samples. They are not used, as that would break the guarantee; keep the two sets "
    "apart",
    "foreign": "{count} of the {n} calibration samples belong to classes that the head was not "
    "fitted on. They were left out, as they would make the threshold too lenient; fit on those "
    "classes too, or give them the label -1",
    "renumbered_labels": "{count} of the {n} calibration labels are numbered differently from the "
    "fitted labels, such as {given} for the class {label}, and were renumbered; " + _RENUMBER,
    "replaced_labels": "only {agreement:.0%} of the calibration labels agree with the labels of "
    "the nearest fitted samples, so those labels are used instead; " + _RENUMBER,
    "few_calibration_rows": "{n} calibration samples are too few to guarantee alpha={alpha:g}, so "
    "the threshold is extrapolated; give at least {needed} samples",
    "few_calibration_groups": "{n} groups of calibration samples are too few to guarantee "
    "alpha={alpha:g}, so the threshold is extrapolated, and fewer unknown inputs are detected; "
    "give at least {needed} groups",
    "missing_classes": "the calibration samples lack {count:,} of the {n:,} fitted classes "
    "({classes}), whose false-rejection rate may be far above alpha; calibrate on a representative "
    "sample of all classes. In Lightning, check limit_val_batches",
    "few_rows_in_a_class": "some classes have only {n} calibration samples, too few to guarantee "
    "alpha={alpha:g}; calibrate again, so that the classes with fewer than {needed} get one "
    "threshold together",
    "overlapping_windows": "the samples are overlapping windows of one signal, so the last ones "
    "were held out, and not random ones. Overlapping samples are not independent, so alpha holds "
    "only roughly; " + _SEPARATE_ROWS,
    "sequence": "many samples are most similar to the one before or after them, as in a sequence "
    "of frames or windows. Held-out samples then have close relatives among the fitted ones, so "
    "the false-rejection rate may be far above alpha; name each clip or subject with groups=, or "
    + _SEPARATE_ROWS,
    "shared_groups": "{count:,} of the {n:,} calibration samples belong to groups that were also "
    "fitted, so the false-rejection rate on new groups may be above alpha; split the data by "
    "group, or let calibration=0.2 do that",
    "same_subjects": "many held-out samples lie far closer to a few fitted ones than to the rest "
    "of their class, as images of one subject do (a patient, a product, a clip). If new inputs "
    "come from other subjects, the false-rejection rate will be far above alpha; name the subjects "
    "with groups=",
    "supervised_step": "the pipeline's step {step!r} has learnt from the labels of all these "
    "samples, so none is held out, and the false-rejection rate may be above alpha; set "
    "calibration=None, and call calibrate on separate samples",
    "maybe_trained_on": "the calibration samples are a fraction of the fitted data, whose classes "
    "the network knows. If it was trained on them, the false-rejection rate will be far above "
    "alpha; give samples that it has never seen with calibration=",
}

OTHER_WARNINGS: Messages = {
    # Networks.
    "unclear_output": _CANNOT_TELL + " {guess}, as {reason}; pass output='logits' or "
    "output='embedding' to say which it is",
    "averaged_logits": "the network gives scores for each box, pixel or token. They are averaged "
    "into one vector, in which a small unknown part hardly shows; score each part's own embedding "
    "with a bare head, or name a layer with layer=, or pass output='embedding'",
    "assumed_pooler": "the head does not record which layer it was fitted on, so the network's "
    "pooler_output is assumed; pass layer={tokens!r} for the mean of the tokens, or layer='pooler'",
    "assumed_layer": "found no layer that the logits are computed from alone, and took the input "
    "of {layer!r} for the embedding; name the layer that gives it with layer=",
    "mask_too_short": "the layer gives more positions than the mask has, so padding enters their "
    "mean; " + _NAME_A_LAYER,
    "mask_too_long": "the layer gives fewer positions than the mask has, and they are assumed to "
    "be spread evenly over the input, to leave out padding; if they are not, " + _NAME_A_LAYER,
    "no_bfloat16": "this {device} has no instructions for bfloat16, which would be many times "
    "slower, so the network runs in float32; set the precision to float32 to silence this",
    "other_network": "the head does not match this network: {mismatch}; load the weights that it "
    "was fitted with before attaching it, or fit a new head",
    "network_changed": "the network gives other embeddings than when the head was fitted: its "
    "weights or BatchNorm statistics have changed, or it is random. The false-rejection rate may "
    "be far above alpha; fit the head again, or load the weights that it was fitted with",
    "random_network": "the network gives the same sample a different embedding each time, even in "
    "eval mode, so predictions change from call to call; turn its dropout or noise off there, as "
    "with F.dropout(x, training=self.training)",
    "depends_on_batch": "a sample's embedding depends on the others in its batch, so alpha does "
    "not hold for other batches or for single samples; look for a BatchNorm without running "
    "statistics, or a layer that mixes the batch axis, such as attention without batch_first=True",
    "other_final_layer": "the linear layer given to Fused does not reproduce the network's logits "
    "from the embeddings; leave it out, as in attach(classifier, Fused()), or use GEVC",
    "several_networks": "{weights} holds several networks that fit. The one under {taken!r} is "
    "used, and not {others}; to choose one, give the weights as {weights}:{taken}",
    "weights_dropped": "{weights} holds {names} too, which the network has no place for. If that "
    "is your classifier, build the whole network in FILE.py:FUNCTION; if not, give the weights as "
    "{weights}:{key}",
    "idle_gpu": "the network runs on the CPU, while a GPU ({device}) is idle; pass device='auto' "
    "to attach, or device='cpu' to silence this",
    # Several processes.
    "no_process_group": "this is one of several processes, but each embeds all the images; to "
    "split the work, call torch.distributed.init_process_group first",
    "ranks_absent": "not all ranks made this call within {seconds:g} seconds, so this one embeds "
    "all the images itself; to split the work, make the call on every rank",
    "ranks_differ": "the ranks' networks differ, so each embeds all the images itself, and gets a "
    "result of its own; give all the same weights, also those of BatchNorm's running statistics",
    # Preprocessing.
    "padded_in_timm": "timm pads the images for {name}; here their centre is cropped instead",
    "unrecorded_preprocessing": "the head does not record how its images were preprocessed, so the "
    "network's default is assumed; pass the preprocessing that it was fitted with as "
    "preprocessing=",
    "other_preprocessing": "the images are preprocessed ({given}) differently from those that the "
    "head was fitted on ({recorded}), so alpha may not hold; use the same preprocessing, or fit "
    "again",
    "assumed_preprocessing": "the {silent} does not record how its images are preprocessed, so "
    "this is assumed: {steps}. If that is wrong, give the right steps with preprocessing=",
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
    "model, or fit Fused on a network that ends in a linear layer. The scores and the rejections "
    "are the same",
    # Text tables.
    "assumed_encoding": "{path} is not UTF-8, and is read as cp1252; if names look wrong, name the "
    "encoding with encoding=",
    "assumed_thousands": "{cell} in {path} is read as thousands, since the fitted table had "
    "decimal commas; if that is wrong, name the decimal mark with decimal=",
    "assumed_header": "line {line} of {path} has only numbers, but is taken for its header",
    "unclosed_quote": "the quote in line {line} of {path} is not closed there, and is read as a "
    "plain character, since the next lines are whole rows",
    "columns_by_order": "{nameless} has no column names, so the columns of {path} are taken in "
    "their order",
    # The rest.
    "labels_as_scores": "{name} holds only 0 and 1, like the labels that scikit-learn takes; this "
    "takes the scores of known and of unknown samples, as in (scores[y == 0], scores[y == 1])",
    "baselines_without_unknowns": "there are no unknown samples to compare the baselines on, so "
    "they are left out; give some with unknown=",
    "stale_calibration": "this head was saved without its calibration samples, so it cannot be "
    "recalibrated after this change; call calibrate again",
    "cache_not_written": "cannot use the cache in {folder} ({error}), so these images will be "
    "embedded again next time; delete it if it is damaged, or give a folder that can be written",
    "review_rule_lapsed": "the review rule no longer holds, and keeps its old threshold: {reason}",
    "budget_not_held_out": "the head has seen some of its calibration samples, so the error budget "
    "is not guaranteed; calibrate on new samples",
    "faiss_failed": "FAISS failed ({error}), so torch does the search; pass backend='torch' to "
    "skip FAISS",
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
    "model runs only the network, so its predictions for the loaders' images would be wrong; apply "
    "that change first, give all the steps from a PIL image as preprocessing=, or move it into "
    "forward",
    "keyword_of_module": "{name}= goes to {module}, which takes it too, and not to the model; for "
    "that, pass an instance of {module} in place of the class",
}

NOTES: Messages = {
    "unreadable_image": "cannot read {image}: {reason}",
    "unreadable_count": "{count} of {n} images {where} are unreadable",
    "other_files": "skipped {count} file(s) {where} that are not images: {first}",
    "linked_again": "skipped {count} link(s) to folders that are read already, such as {first}",
    "traffic_unlike_bank": "adapt has learnt nothing from the unlabelled data: even {share:.0%} of "
    "its most ordinary inputs look unknown, so known and unknown inputs cannot be told apart; give "
    "examples with unknown= instead",
    "shift": "{count:,} samples seem to be known classes that have shifted together, so they are "
    "in no group; find_candidates shows them",
    "labels_from_table": "taking the classes from {table}",
    "other_folder": "the paths in {table} lead to no files here, and are read from a folder of "
    "another name: {cell} as {file}",
    "classifier_taken": "taking {layer!r} in {weights} as the network's final layer",
    "cache_outdated": "some embeddings in {folder} are not what the network gives now, and are "
    "made again",
    "smaller_batches": "memory ran out, so the batch size is now {size}",
    "no_header": "{path} has no header, so its columns are named by their numbers, from 0",
    "negative_labels": "{count:,} samples have a negative label, which marks them as unknown, and "
    "are left out; if they are a class, number the classes from 0, or give them names",
    "held_out": "holding out {count:,} samples to calibrate on. The network must not have trained "
    "on them; if it has, the false-rejection rate will be above alpha",
    "unnamed_group": "{name} keeps that name as a class; to give it another, forget it and teach "
    "it again",
    "added_to_class": "Added to {name}: {count:,} samples.",
    "waiting": "waiting for another command, which is changing {path}",
    "sampled_traffic": "looking for groups in a sample of {sample:,} of the {n:,} inputs; each of "
    "the others gets the group of its nearest one there",
    "taught_not_covered": "the guarantee covers a new class only if some of its samples were held "
    "out, and they are representative. A group from discover is not, as it holds only typical "
    "samples. To cover the class, call calibrate on new samples of all classes",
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
